// Two of the glossary's nouns as plain data: a placement, and an endpoint that reaches one.

import type { Isolation } from '../tenants/tenant';

/** Where one set of tables is. */
export interface Placement {
  /** Absent for a data source that all tenants share. */
  readonly isolation: Isolation | undefined;
  /** The database that holds the tables. On MySQL a tenant's schema is a database. */
  readonly database: string | undefined;
  /** PostgreSQL only. */
  readonly schema: string | undefined;
  /** Absent for a shared data source, and where all row tenants are meant. */
  readonly tenantId: string | undefined;
  /** No option or record states `schema`, so the server's search path decides it. */
  readonly followsPath?: boolean;
  /** The other schemas on the server's search path that hold none of the app's tables. */
  readonly searchPath?: readonly string[];
  /** The id of the move that is copying the tenant's data from here. */
  readonly move?: string;
  /** The tenant has moved here, and the replicas may still lack its data. */
  readonly hasJustMoved?: boolean;
}

/** A server, a database and a login. */
export interface Endpoint {
  /** Equal for endpoints that share a pool. It holds the password: never show it. */
  readonly key: string;
  /**
   * `host:port`, or a cluster's sorted and joined by commas. The connection budget and replica
   * health are kept by it.
   */
  readonly server: string;
  /** The hosts of a URL that lists several, in its order. The one that takes writes is used. */
  readonly hosts?: readonly Host[];
  /** The key of the tenant whose record leads here. Absent for the data source's own endpoints. */
  readonly tenant?: string;
  /** No other tenant can use it, since the whole database is that tenant's. */
  readonly dedicated?: boolean;
  /** The database is opened inside this process. It has no server, and closing it may lose it. */
  readonly inProcess?: boolean;
  /** TypeORM's options for the driver, with `url` taken apart. */
  readonly options: ConnectionOptions;
}

export interface Host {
  /** `host:port` */
  readonly server: string;
  readonly host: string | undefined;
  readonly port: number | undefined;
}

export interface ConnectionOptions extends Record<string, unknown> {
  host?: string;
  port?: number;
  /** From a URL that lists several hosts, in place of `host` and `port`. */
  hosts?: { host?: string; port?: number }[];
  socketPath?: string;
  username?: string;
  password?: unknown;
  database?: string;
  extra?: Record<string, unknown>;
}
