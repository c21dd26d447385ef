import type { Readable } from 'node:stream';
import type { DataSource, QueryRunner } from 'typeorm';
import type { Isolation } from '../tenants/tenant';
import type { EntityLayout } from './entity-layout';

/** How to open connections to one database, as one role. */
export interface Endpoint {
  /** Equal for endpoints that can share a pool. It holds the password: never show it. */
  readonly key: string;
  /** `host:port`: what the connection budget and replica health are kept by. */
  readonly server: string;
  /** The key of the tenant, if only one uses it. */
  readonly tenant?: string;
  /** The database is opened inside this process. It has no server, and closing it may lose it. */
  readonly inProcess?: boolean;
  /** TypeORM's options for the driver, with `url` taken apart. */
  readonly options: ConnectionOptions;
}

export interface ConnectionOptions extends Record<string, unknown> {
  host?: string;
  port?: number;
  socketPath?: string;
  username?: string;
  password?: unknown;
  database?: string;
  extra?: Record<string, unknown>;
}

/** Where one set of tables is. */
export interface Placement {
  readonly isolation: Isolation | undefined;
  /** The database that holds the tables. On MySQL a tenant's schema is a database. */
  readonly database: string | undefined;
  /** PostgreSQL only. */
  readonly schema: string | undefined;
  /** Absent for a shared source, and where all row tenants are meant. */
  readonly tenantId: string | undefined;
}

/** What a connection is told before it serves a tenant; each engine has its own names. */
export type BindingSettings = Readonly<Record<string, string>>;

export interface Binding {
  readonly settings: BindingSettings;
  readonly readOnly: boolean;
  /** Whose session state raw SQL may leave behind. */
  readonly tenantKey: string;
  /** The log position will be asked for after a write, so it may as well come with the answer. */
  readonly wantsPosition?: boolean;
}

export type Role = 'primary' | 'replica';

/** One physical connection. */
export interface Connection {
  /** False once it is lost or closed. */
  readonly usable: boolean;
  /** Called at checkout, before any statement. Returns nothing when there is nothing to wait for. */
  bind(binding: Binding): Promise<void> | undefined;
  /** A TypeORM runner whose statements go to this connection under `access`. */
  runner(dataSource: DataSource, binding: Binding): QueryRunner;
  /** Notes what session state a statement may leave. */
  trackState(sql: string, raw: boolean): void;
  stream(sql: string, parameters: unknown[] | undefined, binding: Binding): Promise<Readable>;
  /** What `QueryRunner.connect()` resolves to. */
  expose(binding: Binding): Promise<unknown>;
  /** The position in the log: written, on a primary; replayed, on a replica. Empty if unknown. */
  position(role: Role): Promise<string>;
  /** On a replica: an upper bound in ms on how far it is behind, if the server can tell. */
  replayAge(): Promise<number | undefined>;
  ping(): Promise<unknown>;
  /** Called at release. Returns nothing when the connection is fit for anyone as it is. */
  clean(): Promise<void> | undefined;
  close(): Promise<void>;
}

export type Failure = 'lost' | 'readOnly' | 'aborted' | 'noDatabase' | 'notReplayed';

export type Sql = <Row = Record<string, unknown>>(
  text: string,
  parameters?: unknown[],
) => Promise<Row[]>;

/** One location, and an admin connection that is bound to it. */
export interface AdminSession {
  readonly sql: Sql;
  readonly runner: QueryRunner;
  readonly placement: Placement;
  readonly layout: EntityLayout;
  /** The runtime role, unless it is the admin role itself. */
  readonly runtimeRole: string | undefined;
  readonly reportingRole: string | undefined;
  /** Everything here happens in one transaction. */
  readonly atomic: boolean;
}

export interface UniqueKey {
  table: string;
  name: string;
  columns: string[];
}

/** What to do about a table that lacks some of its protection. */
export const REINSTALL =
  'Boot with synchronize or migrationsRun, run TenantMigrator.run(), or apply TenantMigrator.policySql()';

/** Row isolation, as the database enforces it. */
export interface RowSecurity {
  /** The first release that can enforce it. */
  readonly needs: string;
  /** The server's version, if it is older than that. */
  tooOld(sql: Sql): Promise<string | undefined>;
  /** Statements that install it, or bring it up to date. */
  statements(placement: Placement, layout: EntityLayout): string[];
  /** Lets DDL and backfills through, until `install`. */
  open(admin: AdminSession): Promise<void>;
  install(admin: AdminSession): Promise<void>;
  /** Asked of the runtime role: how it could get past the policies. */
  roleProblems(sql: Sql, placement: Placement, layout: EntityLayout): Promise<string[]>;
  /** Asked of the runtime role: tables and views that are not protected. */
  tableProblems(
    sql: Sql,
    placement: Placement,
    layout: EntityLayout,
    asAdmin: Sql,
  ): Promise<string[]>;
  /** Asked of the admin role: whether what is installed matches `statements`. */
  isCurrent(admin: AdminSession): Promise<boolean>;
  uniqueKeys(sql: Sql, placement: Placement): Promise<UniqueKey[]>;
  deleteRows(admin: AdminSession, tenantId: string): Promise<void>;
}

/** The DDL that TypeORM does not write. */
export interface Administration {
  readonly transactionalDdl: boolean;
  /** Databases to connect to for creating or dropping another, best first. */
  maintenanceDatabases(known: string | undefined): (string | undefined)[];
  /** Resolves to false if someone else was first. */
  createDatabase(runner: QueryRunner, name: string): Promise<boolean>;
  dropDatabase(runner: QueryRunner, name: string): Promise<void>;
  /** Keeps other processes out of the location until the transaction, or the session, ends. */
  lock(admin: AdminSession): Promise<void>;
  /** The role as a GRANT names it. `ask` runs a query as that role. */
  roleOf(endpoint: Endpoint, ask: Sql): Promise<string | undefined>;
  /** Makes the schema, and what its tables need. Resolves to whether the schema is new. */
  prepare(admin: AdminSession): Promise<boolean>;
  /** Grants what the runtime role needs and, after DDL, gives tenant columns their defaults. */
  finish(admin: AdminSession, changed: boolean): Promise<void>;
  hasTables(admin: AdminSession): Promise<boolean>;
  readMarker(admin: AdminSession): Promise<string | undefined>;
  writeMarker(admin: AdminSession, marker: string): Promise<void>;
  /** Absent where a schema is a database. */
  dropSchema?(admin: AdminSession): Promise<void>;
}

export interface Engine {
  readonly isolations: readonly Isolation[];
  readonly maxNameLength: number;
  readonly defaultPort?: number;
  /** Where tables are when nothing says otherwise; absent where a schema is a database. */
  readonly defaultSchema?: string;
  /** One connection per database, and no server. */
  readonly embedded?: boolean;
  /** It goes through TypeORM's own driver, and binds nothing to a connection. */
  readonly generic?: boolean;
  /** Whether TypeORM's driver must see the server once to know which SQL it may write. */
  readonly needsServerVersion: boolean;
  readonly administration: Administration;
  readonly rowSecurity?: RowSecurity;
  connect(endpoint: Endpoint, onLost: () => void): Promise<Connection>;
  bindingSettings(
    placement: Placement,
    use: { admin?: boolean; timeoutMs?: number },
  ): BindingSettings;
  classify(error: unknown): Failure | undefined;
  /** Whether the server is up, and only turned away this role or this database. */
  refusedByServer?(error: unknown): boolean;
  /** Whether a replica at `replayed` has all up to `written`. Absent where there is no telling. */
  hasReplayed?(replayed: string, written: string): boolean;
  /** Whether a statement would commit the transaction that it is in. */
  commitsImplicitly?(sql: string): boolean;
}

/** The driver's own error, under TypeORM's and this library's wrappers. */
export function driverErrorOf(error: unknown): { code?: string; errno?: number; message?: string } {
  const { driverError, cause } = (error ?? {}) as { driverError?: unknown; cause?: unknown };
  const inner = driverError ?? cause;
  return inner ? driverErrorOf(inner) : (error ?? {});
}
