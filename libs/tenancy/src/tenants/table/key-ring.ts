// Encrypts the tenant table's secrets with AES-256-GCM. The first key encrypts, and any key
// decrypts. The stored format must never change: `v1.<key id>.<base64url of nonce, data and tag>`.

import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from 'node:crypto';

const CIPHER = 'aes-256-gcm';
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

export class KeyRing {
  readonly #keys: { prefix: string; secret: Buffer }[];

  constructor(keys: readonly string[]) {
    // Trimmed, because a key read from a file has a line end on some instances and not on others.
    const derive = (key: string, purpose: string, bytes: number) =>
      Buffer.from(hkdfSync('sha256', key.trim(), '', `tenancy_tenants v1 ${purpose}`, bytes));
    this.#keys = keys.map((key) => ({
      prefix: `v1.${derive(key, 'id', 6).toString('hex')}.`,
      secret: derive(key, 'key', 32),
    }));
  }

  /** Returns nothing if there is no key. Decryption needs the same associated data. */
  encrypt(text: string, associatedData: string): string | undefined {
    const [key] = this.#keys;
    if (!key) return undefined;
    const nonce = randomBytes(NONCE_BYTES);
    const cipher = createCipheriv(CIPHER, key.secret, nonce).setAAD(Buffer.from(associatedData));
    const parts = [nonce, cipher.update(text, 'utf8'), cipher.final(), cipher.getAuthTag()];
    return key.prefix + Buffer.concat(parts).toString('base64url');
  }

  /** Returns nothing if the key is missing, or the ciphertext or its associated data differs. */
  decrypt(ciphertext: string, associatedData: string): string | undefined {
    const key = this.#keys.find(({ prefix }) => ciphertext.startsWith(prefix));
    if (!key) return undefined;
    const bytes = Buffer.from(ciphertext.slice(key.prefix.length), 'base64url');
    try {
      const nonce = bytes.subarray(0, NONCE_BYTES);
      const decipher = createDecipheriv(CIPHER, key.secret, nonce, { authTagLength: TAG_BYTES });
      decipher.setAAD(Buffer.from(associatedData)).setAuthTag(bytes.subarray(-TAG_BYTES));
      const data = decipher.update(bytes.subarray(NONCE_BYTES, -TAG_BYTES));
      return Buffer.concat([data, decipher.final()]).toString('utf8');
    } catch {
      return undefined;
    }
  }

  isCurrent(ciphertext: string): boolean {
    const [key] = this.#keys;
    return key !== undefined && ciphertext.startsWith(key.prefix);
  }
}
