// Converts between a tenant's record and its stored form. `seal` encrypts each password, or keeps a
// reference to it, and throws rather than store one as plain text. `open` reverses that.

import { TenancyError } from '../../errors';
import type { TenantRecord } from '../tenant';
import { isObject } from '../validation';
import { isInKeptEntry } from '../unfinished-moves';
import { KeyRing } from './key-ring';
import { holdsPassword, mapSecretFields, type SecretField, secretFields } from './secret-fields';
import type { SecretResolver } from './tenant-table.options';
import { TimeLimitError, withTimeLimit } from './time-limit';

const REFERENCE = 'secret:';

/** A record whose secret fields are `{ encrypted }` or `{ reference }`, as the table has them. */
export type StoredRecord = Omit<TenantRecord, 'dataSources'> & { dataSources?: unknown };

/** What `resolveSecret` returned, by reference. */
export type Resolved = ReadonlyMap<string, string>;

export class TenantSecrets {
  readonly #keys: KeyRing;
  readonly #resolveSecret?: SecretResolver;
  readonly #timeoutMs: number;

  constructor(options: {
    keys: readonly string[];
    resolveSecret?: SecretResolver;
    timeoutMs: number;
  }) {
    this.#keys = new KeyRing(options.keys);
    this.#resolveSecret = options.resolveSecret;
    this.#timeoutMs = options.timeoutMs;
  }

  /** A value that came from a reference of `previous` is stored as that reference again. */
  seal(
    record: TenantRecord,
    previous?: { stored: StoredRecord; resolved: Resolved },
  ): StoredRecord {
    const before = secretFields(previous?.stored.dataSources);
    const origin = (field: SecretField) => {
      const same = before.filter(
        (old) => previous && this.#open(record.id, old, previous.resolved) === field.value,
      );
      return tagged((same.find(({ path }) => path === field.path) ?? same[0])?.value, 'reference');
    };
    const dataSources = mapSecretFields(record.dataSources, (field) => {
      const reference = origin(field);
      return reference === undefined ? this.#seal(record.id, field) : { reference };
    });
    return { ...record, dataSources };
  }

  /** A reference that `resolved` lacks comes out as `secret:<reference>`. */
  open(stored: StoredRecord, resolved: Resolved): TenantRecord {
    if (stored.dataSources === undefined) return stored as TenantRecord;
    const dataSources = mapSecretFields(stored.dataSources, (field) =>
      this.#open(stored.id, field, resolved),
    );
    return { ...stored, dataSources } as TenantRecord;
  }

  async resolve(
    stored: StoredRecord,
    { known, skipFailures }: { known?: Resolved; skipFailures?: boolean } = {},
  ): Promise<Resolved> {
    const resolved = new Map(known);
    for (const { path, value } of secretFields(stored.dataSources)) {
      const reference = tagged(value, 'reference');
      if (reference === undefined || resolved.has(reference)) continue;
      try {
        resolved.set(reference, await this.#resolve(reference, stored.id));
      } catch (cause) {
        // The secret of a server that the tenant has left may be gone, and it is served all the same.
        if (skipFailures || isInKeptEntry(path)) continue;
        if (cause instanceof TimeLimitError) throw cause;
        throw new TenancyError(
          'DATA_SOURCE_UNAVAILABLE',
          `${subject(stored.id, path)} is a reference that was not resolved. Check resolveSecret.`,
          { cause },
        );
      }
    }
    return resolved;
  }

  /** Whether a password is stored under an older key, or was put there as plain text. */
  isOutdated(stored: StoredRecord): boolean {
    return secretFields(stored.dataSources).some(({ value, isUrl }) => {
      if (typeof value === 'string') return holdsPassword(value, isUrl);
      const encrypted = tagged(value, 'encrypted');
      return encrypted !== undefined && !this.#keys.isCurrent(encrypted);
    });
  }

  #seal(id: string, { path, isUrl, value }: SecretField): unknown {
    const text = value as string;
    if (text.startsWith(REFERENCE)) {
      if (this.#resolveSecret) return { reference: text.slice(REFERENCE.length) };
      throw new TenancyError(
        'OPTIONS_INVALID',
        `${subject(id, path)} is a reference, but tenantTable() has no resolveSecret. Add one.`,
      );
    }
    if (!holdsPassword(text, isUrl)) return text;
    const encrypted = this.#keys.encrypt(text, associatedData(id, path));
    if (encrypted) return { encrypted };
    throw new TenancyError(
      'OPTIONS_INVALID',
      `${subject(id, path)} holds a password, but tenantTable() has no key to encrypt it with. ` +
        'Set its "keys", or give a secret:<reference> and set "resolveSecret".',
    );
  }

  #open(id: string, { path, value }: SecretField, resolved: Resolved): unknown {
    const reference = tagged(value, 'reference');
    if (reference !== undefined) return resolved.get(reference) ?? REFERENCE + reference;
    const encrypted = tagged(value, 'encrypted');
    if (encrypted === undefined) return value;
    const text = this.#keys.decrypt(encrypted, associatedData(id, path));
    if (text !== undefined) return text;
    throw new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      `${subject(id, path)} cannot be decrypted: its key is missing, or it was altered or copied ` +
        'from elsewhere. Add its key to the "keys" of tenantTable().',
    );
  }

  async #resolve(reference: string, id: string): Promise<string> {
    const resolveSecret = this.#resolveSecret;
    if (!resolveSecret) throw new Error('tenantTable() has no resolveSecret.');
    const value: unknown = await withTimeLimit(this.#timeoutMs, 'resolveSecret', async () =>
      resolveSecret(reference, id),
    );
    if (typeof value === 'string' && value) return value;
    throw new Error('resolveSecret returned no text.');
  }
}

function tagged(value: unknown, tag: 'encrypted' | 'reference'): string | undefined {
  return isObject(value) && typeof value[tag] === 'string' ? value[tag] : undefined;
}

function associatedData(id: string, path: string): string {
  return `${id.toLowerCase()}:${path}`;
}

function subject(id: string, path: string): string {
  return `dataSources.${path} of the tenant "${id}"`;
}
