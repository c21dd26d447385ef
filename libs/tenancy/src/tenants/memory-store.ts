// The tenant store behind `tenants: [...]`. Its changes last as long as the process, and other
// instances do not see them.

import { TenancyError } from '../errors';
import type { TenantRecord } from './tenant';
import { keyOfId } from './tenant-id';
import type { TenantStore } from './tenant-store';

export class MemoryStore implements TenantStore {
  /** Only this process changes it. */
  readonly heardAt = Infinity;
  readonly #records = new Map<string, TenantRecord>();

  constructor(records: readonly TenantRecord[]) {
    for (const record of records) this.#add(record);
  }

  get(id: string): Promise<TenantRecord | undefined> {
    return Promise.resolve(this.#records.get(id));
  }

  list(): Promise<TenantRecord[]> {
    return Promise.resolve([...this.#records.values()]);
  }

  create(record: TenantRecord): Promise<void> {
    return Promise.resolve().then(() => this.#add(record));
  }

  update(
    id: string,
    change: (record: TenantRecord) => TenantRecord,
  ): Promise<TenantRecord | undefined> {
    return Promise.resolve().then(() => {
      const record = this.#records.get(id);
      if (record) this.#records.set(id, change(record));
      return this.#records.get(id);
    });
  }

  remove(id: string): Promise<void> {
    this.#records.delete(id);
    return Promise.resolve();
  }

  #add(record: TenantRecord): void {
    const key = keyOfId(record.id);
    const taken = this.#records.get(key);
    if (taken) {
      throw new TenancyError(
        'TENANT_EXISTS',
        `The id "${record.id}" is taken by the tenant "${taken.id}"; ids are matched ignoring case. Choose another id.`,
      );
    }
    this.#records.set(key, record);
  }
}
