// Creates and upgrades the tenant table and its two companion tables. One instance migrates at a
// time, and a table from a newer release is refused.

import type { DataSource } from 'typeorm';
import { TenancyError } from '../../errors';
import { DatabaseLocks } from './database-locks';
import { createFleetTables } from './fleet-tables';
import { type Query, RegistryDatabase } from './registry-database';
import { MYSQL_TABLE } from './table-dialect';
import { DEFAULT_TIMEOUTS } from './tenant-table.options';

/**
 * `MIGRATIONS[n]` leads to version n + 1. Never edit a released one. Each statement must be
 * idempotent, because MySQL commits DDL at once and a crash may come before the version is saved.
 */
const MIGRATIONS: readonly { postgres: string[]; mysql: string[] }[] = [
  {
    postgres: [
      `CREATE TABLE IF NOT EXISTS tenancy_tenants (
        id_key varchar(64) COLLATE "C" PRIMARY KEY,
        id varchar(64) NOT NULL,
        name varchar(200),
        name_key varchar(400) COLLATE "C" NOT NULL UNIQUE,
        description text,
        status varchar(32),
        data_sources json,
        settings json,
        provisioning json,
        created_at timestamptz(3) NOT NULL,
        updated_at timestamptz(3) NOT NULL,
        CHECK (id_key = lower(id COLLATE "C")))`,
      `CREATE TABLE IF NOT EXISTS tenancy_changes (
        revision bigint PRIMARY KEY, id_key varchar(64))`,
      `CREATE TABLE IF NOT EXISTS tenancy_registry (
        id integer PRIMARY KEY CHECK (id = 1), version integer NOT NULL, revision bigint NOT NULL)`,
      'INSERT INTO tenancy_changes VALUES (0, NULL) ON CONFLICT DO NOTHING',
      'INSERT INTO tenancy_registry VALUES (1, 0, 0) ON CONFLICT DO NOTHING',
    ],
    mysql: [
      `CREATE TABLE IF NOT EXISTS tenancy_tenants (
        id_key varchar(64) PRIMARY KEY,
        id varchar(64) NOT NULL,
        name varchar(200),
        name_key varchar(400) NOT NULL UNIQUE,
        description text,
        status varchar(32),
        data_sources mediumtext,
        settings mediumtext,
        provisioning mediumtext,
        created_at datetime(3) NOT NULL,
        updated_at datetime(3) NOT NULL,
        CHECK (id_key = lower(id))) ${MYSQL_TABLE}`,
      `CREATE TABLE IF NOT EXISTS tenancy_changes (
        revision bigint PRIMARY KEY, id_key varchar(64)) ${MYSQL_TABLE}`,
      `CREATE TABLE IF NOT EXISTS tenancy_registry (
        id integer PRIMARY KEY CHECK (id = 1), version integer NOT NULL, revision bigint NOT NULL)
        ${MYSQL_TABLE}`,
      'INSERT IGNORE INTO tenancy_changes VALUES (0, NULL)',
      'INSERT IGNORE INTO tenancy_registry VALUES (1, 0, 0)',
    ],
  },
];

/**
 * Creates or upgrades the tenant table and the fleet tables. The app does this at boot, so call it
 * only if its database user may not run DDL. Pass an initialized `DataSource` whose user may.
 *
 * @example
 * ```ts
 * const owner = await new DataSource({ type: 'postgres', url: ownerUrl }).initialize();
 * await migrateTenantTable(owner);
 * await owner.destroy();
 * ```
 */
export async function migrateTenantTable(dataSource: DataSource): Promise<void> {
  const database = new RegistryDatabase(dataSource, DEFAULT_TIMEOUTS.timeoutMs);
  const locks = new DatabaseLocks(database, DEFAULT_TIMEOUTS.lockTimeoutMs);
  await migrate(database, locks);
  await createFleetTables(database, locks);
}

export async function migrate(database: RegistryDatabase, locks: DatabaseLocks): Promise<void> {
  const { dialect } = database;
  async function versionOf(query: Query): Promise<number> {
    if ((await query(dialect.findTable('tenancy_registry'))).length === 0) return 0;
    const [row] = await query<{ version: number }>('SELECT version FROM tenancy_registry');
    const version = Number(row?.version ?? 0);
    if (version <= MIGRATIONS.length) return version;
    throw new TenancyError(
      'OPTIONS_INVALID',
      `The tenant table has version ${version}, and this release knows only ${MIGRATIONS.length}. ` +
        'Upgrade nestjs-typeorm-tenancy.',
    );
  }

  if ((await versionOf(database.query)) === MIGRATIONS.length) return;
  await locks.run("the tenant table's migration", async (query) => {
    let version = await versionOf(query);
    try {
      for (const migration of MIGRATIONS.slice(version)) {
        for (const sql of dialect.isPostgres ? migration.postgres : migration.mysql)
          await query(sql);
        await query('UPDATE tenancy_registry SET version = ?', [++version]);
      }
    } catch (error) {
      throw new TenancyError(
        'DATA_SOURCE_UNAVAILABLE',
        'The tenant table could not be created or upgraded. Let its user create tables, or run ' +
          'migrateTenantTable() as one who may.',
        { cause: (error as Error).cause ?? error },
      );
    }
  });
}
