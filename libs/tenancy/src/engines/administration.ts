// What provisioning asks of an engine: the DDL that TypeORM does not write, and row security.
// None of it is on the path of an app's statements.

import type { QueryRunner } from 'typeorm';
import type { Placement } from './endpoint';
import type { EntityLayout } from './entity-layout';
import type { Encoding, Inventory, Outline } from './inventory';

/** Runs one statement, and resolves to its rows. */
export type Sql = <Row = Record<string, unknown>>(
  text: string,
  parameters?: unknown[],
) => Promise<Row[]>;

/** A connection as any role, with the placement and the entities that it is asked about. */
export interface CatalogReader {
  readonly sql: Sql;
  readonly placement: Placement;
  readonly layout: EntityLayout;
  /** The server takes names of databases and tables in any case, and may list them in lower case. */
  readonly ignoresCase: boolean;
}

/** A connection as the admin role, bound to one placement. */
export interface AdminSession extends CatalogReader {
  readonly runner: QueryRunner;
  /** The schema of the data source's own tables. */
  readonly sourceSchema: string | undefined;
  /** The runtime role, unless it is the admin role itself. */
  readonly runtimeRole: string | undefined;
  readonly reportingRole: string | undefined;
  /** Everything here happens in one transaction. */
  readonly atomic: boolean;
  /** It is atomic, but a migration has committed by itself. */
  hasCommitted?: boolean;
}

export interface UniqueKey {
  table: string;
  name: string;
  columns: string[];
}

/** How long dropping a tenant's data waits for those who still use it. */
export const DROP_WAIT_SECONDS = 10;

/** What to do about a table that lacks some of its protection. */
export const REINSTALL =
  'Boot with synchronize or migrationsRun, run TenantMigrator.run(), or apply TenantMigrator.policySql()';

/** Keeps row isolation whole, and out of the way, during one run of migrations or `synchronize`. */
export interface RowChange {
  /** Sends one of the run's statements with `send`. */
  run<T>(text: string, send: () => Promise<T>): Promise<T>;
  /** Protects the tables as they are now. It is called before each commit. */
  secure(): Promise<void>;
  /**
   * Protects the tables, and removes what no release needs any more.
   * @param releases A table that has lost its tenant column goes back to being an ordinary one.
   */
  finish(releases: boolean): Promise<void>;
}

/** Gives a report's statement as it must be sent. It throws if that would show rows that are not live. */
export type ReportFilter = (text: string) => Promise<string>;

/** An object of the app that does not work for row tenants. */
export interface Unreachable {
  readonly name: string;
  /** Sentences that name it, the cause and the fix. */
  readonly problem: string;
}

/** The app's own objects, where row tenants reach those only through the library. */
export interface AppObjects {
  /** The views and routines that row tenants are given, each as the start of a sentence. */
  copied(admin: AdminSession): Promise<string[]>;
  /** @param isInstalled Row isolation is in place, so each view and routine should have been given. */
  unreachable(admin: AdminSession, isInstalled: boolean): Promise<Unreachable[]>;
  /**
   * The triggers and routines that cannot stay as they are.
   * @param gaining The tables that are about to get their tenant column.
   */
  unfit(admin: AdminSession, gaining: readonly string[]): Promise<string[]>;
  /** What is installed, and fails when it is used. */
  broken(admin: AdminSession): Promise<string[]>;
}

/** Row isolation, as the database enforces it. */
export interface RowSecurity {
  /** The first server version that can enforce it. */
  readonly needs: string;
  /** The server's version, if it is older than that. */
  tooOld(sql: Sql): Promise<string | undefined>;
  /** A further database that it needs beside this one, which no tenant may have. */
  reservedDatabase?(placement: Placement): string;
  /** Statements that install it, or bring it up to date. */
  statements(placement: Placement, layout: EntityLayout): string[];
  /** Lets the admin role see every row. It runs outside the transaction of any migration. */
  admitAdmin?(admin: AdminSession): Promise<void>;
  /**
   * The tables that the open transaction may have changed. It resolves to nothing if a migration has
   * ended an atomic session's transaction. Absent where the server does not tell.
   */
  changedTables?(admin: AdminSession): Promise<string[] | undefined>;
  beginChange(admin: AdminSession): Promise<RowChange>;
  /** Row tenants reach shared tables through objects of the library's, which must follow them. */
  readonly coversSharedTables?: boolean;
  /**
   * Adds what is missing, when no table is being changed.
   * @param isOlder A newer release has migrated the tables, so what is whole stays as it is.
   */
  install(admin: AdminSession, isOlder: boolean): Promise<void>;
  /** Asked of the runtime role: how it could get past the policies. */
  roleProblems(runtime: CatalogReader): Promise<string[]>;
  /** Asked of the runtime role: tables and views that are not protected. */
  tableProblems(runtime: CatalogReader, asAdmin: Sql): Promise<string[]>;
  /** Tables on which it cannot work, whatever is installed. `tableProblems` has these too. */
  unfitTables?(reader: CatalogReader): Promise<string[]>;
  /** Asked of the admin role: the tables that hold tenants' rows, but have no entity or policy. */
  unmappedTables?(admin: AdminSession): Promise<string[]>;
  readonly appObjects?: AppObjects;
  /**
   * For one connection of the reporting role. It hides the tenants whose fence is closed.
   * @param hidden The keys of further tenants to hide, which the connection's binding has too.
   */
  reportFilter(
    reporter: Omit<CatalogReader, 'ignoresCase'>,
    hidden: readonly string[],
  ): ReportFilter;
  /** Asked of the reporting role: whether a row tenant's fence is closed. */
  hasLeft(sql: Sql, placement: Placement): Promise<boolean>;
  /** The texts of the services' markers beside the tables. */
  readMarkers(sql: Sql, placement: Placement): Promise<string[]>;
  writeMarker(admin: AdminSession, name: string, text: string): Promise<void>;
  columns(admin: AdminSession): Promise<{ table: string; name: string; nullable: boolean }[]>;
  uniqueKeys(admin: AdminSession): Promise<UniqueKey[]>;
}

/** Adapts the statements of a migration to a database that tenants share. */
export interface MigrationRewriter {
  rewrite(text: string): Promise<string>;
  /** The schema of the extension that has an object of this name, as of the last `rewrite`. */
  extensionSchemaOf(object: string): string | undefined;
}

export interface SearchPathQuestion {
  /** The admin's login if the runtime role asks, and the other way round. */
  readonly otherLogin: string | undefined;
  /** Asks the server for that login's role, as `Administration.roleOf` does. */
  otherRole(): Promise<string | undefined>;
  /** The names by which a schema with the app's tables is known. */
  readonly tables: readonly string[];
  readonly sharedTables: readonly string[];
}

/** What the server's search path means for a data source. */
export interface SearchPath {
  /** Where its tables are, or would be made. */
  readonly schema: string;
  /** The path's schemas that hold none of them. */
  readonly others: readonly string[];
}

/** A text in a column that the library adds to a table of TypeORM's. `table` is quoted. */
export interface Notes {
  /** The newest row's that has one. */
  read(sql: Sql, table: string, column: string): Promise<string | undefined>;
  /** Adds the column if it is missing. On PostgreSQL, it does nothing for a role that may not. */
  write(
    sql: Sql,
    table: string,
    column: string,
    update: (value: string) => string,
    text: string,
  ): Promise<void>;
}

/** The DDL that TypeORM does not write. */
export interface Administration {
  readonly transactionalDdl: boolean;
  /** Further settings of each admin session. */
  readonly settings?: Record<string, string>;
  /** Quotes text for SQL. Absent where doubling its quotes is enough. */
  literal?(text: string): string;
  /** SQL for the names of the placement that a statement runs in. */
  readonly currentName?: { schema: string; database: string };
  /** Whether a database is missing that a connection would create. Absent where none would. */
  isMissing?(database: string | undefined): boolean;
  /** Databases to connect to for creating or dropping another, best first. */
  maintenanceDatabases(known: string | undefined): (string | undefined)[];
  /** Resolves to false if the database was there already. */
  createDatabase(runner: QueryRunner, name: string, encoding?: Encoding): Promise<boolean>;
  /** Resolves to nothing if the database is missing. Absent where a new one needs none. */
  encodingOf?(sql: Sql, database: string): Promise<Encoding | undefined>;
  /** @param asRuntimeRole Runs a statement outside that database, as the role that serves it. */
  dropDatabase(runner: QueryRunner, name: string, asRuntimeRole: Sql): Promise<void>;
  /** Keeps other processes out of the placement until the transaction, or the session, ends. */
  lock(admin: AdminSession): Promise<void>;
  /** The role that `sql` runs as, as a GRANT names it. Only the server knows a login's role. */
  roleOf(sql: Sql): Promise<string | undefined>;
  /** The role that has a login's name, as a GRANT names it. Absent where a name is not enough. */
  roleNamed?(login: string): string;
  /** Absent where the case of a name always counts. */
  ignoresCase?(sql: Sql): Promise<boolean>;
  /** Hides from TypeORM's schema builder what it would wrongly take for a change. */
  adaptRunner?(admin: AdminSession): void;
  /** Makes the schema, and what its tables need. Resolves to whether the schema is new. */
  prepare(admin: AdminSession): Promise<boolean>;
  /** Grants what the runtime role needs, and gives tenant columns their defaults. */
  finish(admin: AdminSession): Promise<void>;
  /** Runs UPDATEs after which foreign keys hold, though not between them. */
  updateTogether?(admin: AdminSession, updates: string[]): Promise<void>;
  /** Whether a placement's schema or database is there. Absent where a connection would make it. */
  readonly exists?: (sql: Sql, placement: Placement) => Promise<boolean>;
  hasTables(admin: AdminSession): Promise<boolean>;
  /** Absent where the library does not read the catalog. */
  inventory?(admin: AdminSession): Promise<Inventory>;
  /** The inventory's tables with their columns, and what else migrations make. Absent where it is no cheaper. */
  outline?(admin: AdminSession): Promise<Outline>;
  /** Present with `inventory`. */
  readonly notes?: Notes;
  /** The bytes that a tenant's own database or schema takes on disk. */
  sizeOf?(admin: AdminSession): Promise<number>;
  /** The text that `writeMarker` stored in the placement. */
  readMarker(admin: AdminSession): Promise<string | undefined>;
  writeMarker(admin: AdminSession, marker: string): Promise<void>;
  /** Throws if something outside a tenant's schema or database needs it. A drop checks that again. */
  readonly requireNoDependents?: (admin: AdminSession) => Promise<void>;
  /** Absent where a schema is a database. */
  dropSchema?(admin: AdminSession): Promise<void>;
  /** Absent where there is no search path. */
  readSearchPath?(sql: Sql, question: SearchPathQuestion): Promise<SearchPath>;
  /** Installs the extensions that the options and the entities name. */
  installExtensions?(admin: AdminSession): Promise<void>;
  /** Why the runtime role could not use those extensions. It changes nothing. */
  extensionProblems?(admin: AdminSession): Promise<string[]>;
  /** Absent where a migration needs no adapting. */
  rewriter?(admin: AdminSession): MigrationRewriter | undefined;
  /** Whether an error says that the role may not use a database. Absent where any role may. */
  isDenied?(error: unknown): boolean;
  /** Whether an error says that something is missing which a migration could make. */
  lacksObject?(error: unknown): boolean;
}
