// The interface of a tenant store, which the list, `tenantFiles()`, `tenantTable()` and the app's
// own stores implement. `TenantRegistry` caches what `get` returns, so a store need not.

import type { DataSource } from 'typeorm';
import type { TenantRecord, TenantStatus } from './tenant';

/** What the library passes to a store's `open`. */
export interface TenantStoreContext {
  /** A data source that has no `isolation`, by name. */
  dataSource(name: string): DataSource;
  /** Tells the registry that one tenant has changed or, with no id, that any may have. */
  changed: (id?: string) => void;
}

/** Which tenants `TenantStore.listPage()` returns. They are ordered by their ids in lower case. */
export interface TenantPageQuery {
  /** A part of the id or the name. It arrives in lower case, and must be matched ignoring case. */
  search?: string;
  /** Only tenants with this status. A record that has none is `active`. */
  status?: TenantStatus;
  /** Only ids above this one. Work over all tenants passes the last id that it got. */
  after?: string;
  /** How many tenants to skip. */
  offset?: number;
  /** The most tenants to return. It is 0 when only `total` is wanted. */
  limit: number;
}

/** What `TenantStore.listPage()` returns. */
export interface TenantRecordPage {
  /** The page's tenants. Work over all tenants ends at the first empty page. */
  records: TenantRecord[];
  /** How many tenants match `search` and `status`. It may be left out when `after` is given. */
  total?: number;
  /**
   * The tenants that are left out of `records`, since they cannot be read.
   * @internal
   */
  unreadable?: { id: string; error: unknown }[];
}

/**
 * Where tenants are kept. `get` and `list` are enough to serve them; `TenantManager` needs the
 * three write methods. Ids arrive in lower case and must be matched ignoring case.
 */
export interface TenantStore {
  /** Finds a tenant by id. Resolves to nothing for an unknown id. */
  get(id: string): Promise<TenantRecord | undefined>;
  /** Returns every tenant, whatever its status. */
  list(): Promise<TenantRecord[]>;
  /** Pages, searches and counts in the store. Without it, each page reads the whole `list`. */
  listPage?(query: TenantPageQuery): Promise<TenantRecordPage>;
  /**
   * A quick `list`, with only `id`, `status` and `dataSources`. Secrets in those are as stored.
   * @internal
   */
  outlines?(): Promise<TenantRecord[]>;
  /**
   * The time up to which it has reported every change, in Unix ms.
   * @internal
   */
  readonly heardAt?: number;
  /** Throws `TENANT_EXISTS` if the id is taken. A store may refuse a name that is taken, too. */
  create?(record: TenantRecord): Promise<void>;
  /** Replaces a record with `change(record)`, atomically. Resolves to nothing for an unknown id. */
  update?(
    id: string,
    change: (record: TenantRecord) => TenantRecord,
  ): Promise<TenantRecord | undefined>;
  /** Deletes a tenant's record. */
  remove?(id: string): Promise<void>;
  /** Runs `work` under a lock on this id that all processes share. A crash must free the lock. */
  lock?<T>(id: string, work: () => Promise<T>): Promise<T>;
  /** Called once at boot, before any other method. A rejection stops the boot. */
  open?(context: TenantStoreContext): Promise<void>;
  /** Called at shutdown, to stop timers and release connections. */
  close?(): Promise<void>;
}
