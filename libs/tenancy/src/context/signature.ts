// The X-Tenant-Signature header: an HMAC by which one service tells another that it has authorized
// a tenant. It holds for one tenant, one audience and a limited time. Its format never changes.

import { createHmac, timingSafeEqual } from 'node:crypto';
import { TenancyError } from '../errors';

/** What a signature is for: an HTTP call or a socket's handshake, or else a message or a job. */
export type SignatureKind = 'request' | 'message';

export interface Signed {
  /** The tenant's key. */
  readonly tenant: string;
  readonly audience: string;
  readonly kind: SignatureKind;
}

const SIGNATURE = /^v1\.(\d{1,13})\.([\w-]{43})$/;
const DAY_MS = 86_400_000;
const CLOCK_ALLOWANCE_MS = 3_600_000;

// Leading zeros in the expiry state the kind. The MAC covers them, and every release accepts them.
const FOR_MESSAGE = '0';
const FOR_LASTING_REQUEST = '00';

export function mac(key: string, ...lines: string[]): string {
  return createHmac('sha256', key).update(lines.join('\n')).digest('base64url');
}

/** Whether any of the keys gives this MAC, of 43 characters, for these lines. */
export function hasMac(keys: readonly string[], given: string, ...lines: string[]): boolean {
  return keys.some((key) => timingSafeEqual(Buffer.from(mac(key, ...lines)), Buffer.from(given)));
}

export function sign(key: string, { tenant, audience, kind }: Signed, ttlMs: number): string {
  const zeros = kind === 'message' ? FOR_MESSAGE : ttlMs > DAY_MS ? FOR_LASTING_REQUEST : '';
  const expires = `${zeros}${Math.ceil((Date.now() + ttlMs) / 1000)}`;
  return `v1.${expires}.${mac(key, 'v1', tenant, audience, expires)}`;
}

/** A signature's expiry in Unix ms. The signature is not checked. */
export function expiryOf(signature: unknown): number | undefined {
  const expires = typeof signature === 'string' ? SIGNATURE.exec(signature)?.[1] : undefined;
  return expires === undefined ? undefined : Number(expires) * 1000;
}

/** Whether a signature was made for a message. One with no zeros shows it only by its long life. */
function isForMessage(expires: string, remainingMs: number): boolean {
  if (expires.startsWith(FOR_LASTING_REQUEST)) return false;
  return expires.startsWith(FOR_MESSAGE) || remainingMs > DAY_MS + CLOCK_ALLOWANCE_MS;
}

/**
 * Throws unless the signature holds.
 * @param hasSignersKey Whether something else has shown that its signer's key is among `keys`.
 */
export function verify(
  keys: readonly string[],
  signature: unknown,
  { tenant, audience, kind }: Signed,
  hasSignersKey: boolean,
): void {
  const [, expires = '', given = ''] =
    (typeof signature === 'string' && SIGNATURE.exec(signature)) || [];
  const remainingMs = Number(expires) * 1000 - Date.now();
  if (!given || !hasMac(keys, given, 'v1', tenant, audience, expires)) {
    const error = forbidden(
      `does not hold for the audience ${JSON.stringify(audience)}. Sign with a shared key, for that audience`,
    );
    if (remainingMs >= 0 && !hasSignersKey) error.fixableBy = 'signingKeys';
    throw error;
  }
  if (remainingMs < 0) throw forbidden('has expired. Check the clocks, or give it a longer life');
  if (kind === 'request' && isForMessage(expires, remainingMs))
    throw forbidden('was made for a message or a job, and opens no request. Sign the request');
}

function forbidden(problem: string): TenancyError {
  return new TenancyError('TENANT_FORBIDDEN', `The tenant's signature ${problem}.`);
}
