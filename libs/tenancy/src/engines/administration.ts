// What provisioning asks of an engine: the DDL that TypeORM does not write, and row security.
// None of it is on the path of an app's statements.

import type { QueryRunner } from 'typeorm';
import type { Endpoint, Placement } from './endpoint';
import type { EntityLayout } from './entity-layout';

/** Runs one statement, and resolves to its rows. */
export type Sql = <Row = Record<string, unknown>>(
  text: string,
  parameters?: unknown[],
) => Promise<Row[]>;

/** A connection as the admin role, bound to one placement. */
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
  /** The first server version that can enforce it. */
  readonly needs: string;
  /** The server's version, if it is older than that. */
  tooOld(sql: Sql): Promise<string | undefined>;
  /** A further database that it needs beside this one, which no tenant may have. */
  reservedDatabase?(placement: Placement): string;
  /** Statements that install it, or bring it up to date. */
  statements(placement: Placement, layout: EntityLayout): string[];
  /** Lifts the protection so that DDL and backfills can run. `install` restores it. */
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
  /** Deletes all rows of one tenant. */
  deleteRows(admin: AdminSession, tenantId: string): Promise<void>;
}

/** The DDL that TypeORM does not write. */
export interface Administration {
  readonly transactionalDdl: boolean;
  /** Whether a database is missing that a connection would create. Absent where none would. */
  isMissing?(database: string | undefined): boolean;
  /** Databases to connect to for creating or dropping another, best first. */
  maintenanceDatabases(known: string | undefined): (string | undefined)[];
  /** Resolves to false if the database was there already. */
  createDatabase(runner: QueryRunner, name: string): Promise<boolean>;
  dropDatabase(runner: QueryRunner, name: string): Promise<void>;
  /** Keeps other processes out of the placement until the transaction, or the session, ends. */
  lock(admin: AdminSession): Promise<void>;
  /** The role as a GRANT names it. `ask` runs a query as that role. */
  roleOf(endpoint: Endpoint, ask: Sql): Promise<string | undefined>;
  /** Makes the schema, and what its tables need. Resolves to whether the schema is new. */
  prepare(admin: AdminSession): Promise<boolean>;
  /** Grants what the runtime role needs and, after DDL, gives tenant columns their defaults. */
  finish(admin: AdminSession, changed: boolean): Promise<void>;
  hasTables(admin: AdminSession): Promise<boolean>;
  /** The text that `writeMarker` stored in the placement. */
  readMarker(admin: AdminSession): Promise<string | undefined>;
  writeMarker(admin: AdminSession, marker: string): Promise<void>;
  /** Absent where a schema is a database. */
  dropSchema?(admin: AdminSession): Promise<void>;
}
