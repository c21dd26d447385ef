// Tracks which file defines which tenant. An id belongs to one file at a time, and that file keeps
// it when another file asks for the same id.

import { isDeepStrictEqual } from 'node:util';
import { TenancyError } from '../../errors';
import type { TenantRecord } from '../tenant';
import { keyOfId } from '../tenant-id';

export class FileIndex {
  readonly #tenants = new Map<string, { file: string; record: TenantRecord }>();
  readonly #keyOfFile = new Map<string, string>();
  /**
   * Records that have been read but not yet accepted, by file. Each waits for its id to be free.
   */
  readonly #offers = new Map<string, TenantRecord>();
  readonly #changed = new Set<string>();

  get(key: string): TenantRecord | undefined {
    return this.#tenants.get(key)?.record;
  }

  list(): TenantRecord[] {
    return [...this.#tenants.values()].map(({ record }) => record);
  }

  offer(file: string, record: TenantRecord): void {
    this.#offers.set(file, record);
  }

  remove(file: string): void {
    const key = this.#keyOfFile.get(file);
    this.#offers.delete(file);
    this.#keyOfFile.delete(file);
    if (key === undefined) return;
    this.#tenants.delete(key);
    this.#changed.add(key);
  }

  /** Accepts every offer whose id is free. Returns the keys changed since the last call. */
  settle(): { changed: string[]; conflicts: TenancyError[] } {
    // Taking one offer can free the id that another waits for.
    for (let waiting = Infinity; this.#offers.size < waiting;) {
      waiting = this.#offers.size;
      for (const [file, record] of this.#offers) this.#take(file, record);
    }
    const changed = [...this.#changed];
    this.#changed.clear();
    const conflicts = [...this.#offers].map(
      ([file, { id }]) =>
        new TenancyError(
          'OPTIONS_INVALID',
          `Tenant files ${this.#tenants.get(keyOfId(id))?.file} and ${file} both have the id ` +
            `"${id}". Remove one, or change its id.`,
        ),
    );
    return { changed, conflicts };
  }

  #take(file: string, record: TenantRecord): void {
    const key = keyOfId(record.id);
    const holder = this.#tenants.get(key);
    if (holder && holder.file !== file) return;
    this.#offers.delete(file);
    if (isDeepStrictEqual(holder?.record, record)) return;
    this.remove(file);
    this.#tenants.set(key, { file, record });
    this.#keyOfFile.set(file, key);
    this.#changed.add(key);
  }
}
