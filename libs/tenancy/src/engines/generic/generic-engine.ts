// The engine for TypeORM's other SQL drivers, such as SQLite and SQL Server. It offers only
// database isolation, and takes no lock for migrations.

import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { DataSource, type DataSourceOptions, Table } from 'typeorm';
import type { Administration } from '../administration';
import type { ConnectionOptions } from '../endpoint';
import { driverErrorOf, type Engine } from '../engine';
import { databaseNaming, fileNaming, IN_MEMORY } from '../naming';
import { connectOnce } from '../server-version';
import { type Dialect, MYSQL, POSTGRES, STANDARD } from '../dialect';
import { GenericConnection, READ_ONLY_CODE } from './generic-connection';

const MARKER_TABLE = 'tenancy_marker';
const MAINTENANCE_DATABASE: Record<string, string> = { mssql: 'master', cockroachdb: 'defaultdb' };

function genericAdministration(type: string, sqlite: boolean): Administration {
  return {
    transactionalDdl: false,
    maintenanceDatabases: (known) => [sqlite ? IN_MEMORY : (known ?? MAINTENANCE_DATABASE[type])],

    isMissing: (file = IN_MEMORY) => sqlite && file !== IN_MEMORY && !existsSync(file),

    async createDatabase(runner, name) {
      if (await runner.hasDatabase(name)) return false;
      await runner.createDatabase(name, true);
      return true;
    },

    async dropDatabase(runner, name) {
      if (!sqlite) return runner.dropDatabase(name, true);
      await Promise.all(['', '-wal', '-shm'].map((end) => rm(name + end, { force: true })));
    },

    // TypeORM has no lock or grant that works on every driver.
    lock: () => Promise.resolve(),
    roleOf: () => Promise.resolve(undefined),
    finish: () => Promise.resolve(),

    // Opening an SQLite file creates it, so an empty one counts as new.
    async prepare(admin) {
      return sqlite && !(await this.hasTables(admin));
    },

    hasTables: async ({ runner }) =>
      (await runner.getTables()).some(({ name }) => !/^sqlite_|tenancy_marker$/.test(name)),

    async readMarker({ runner }) {
      if (!(await runner.hasTable(MARKER_TABLE))) return undefined;
      const select = runner.manager.createQueryBuilder().select('*').from(MARKER_TABLE, 'm');
      return (await select.getRawOne<{ marker: string }>())?.marker;
    },

    async writeMarker({ runner }, marker) {
      const type = runner.connection.driver.normalizeType({ type: String });
      const columns = [{ name: 'marker', type, length: '255' }];
      await runner.createTable(new Table({ name: MARKER_TABLE, columns }), true);
      const builder = () => runner.manager.createQueryBuilder();
      await builder().delete().from(MARKER_TABLE).execute();
      await builder().insert().into(MARKER_TABLE, ['marker']).values({ marker }).execute();
    },
  };
}

const SQLITE: Pick<Engine, 'naming' | 'poolLimits'> = {
  naming: fileNaming,
  // SQLite has one writer at a time, and an in-memory database ends with its connection.
  poolLimits: (database = IN_MEMORY) => ({
    max: 1,
    maxLifetimeMs: Infinity,
    ...(database === IN_MEMORY && { min: 1 }),
  }),
};

/** The drivers have shorter time-outs of their own, unless an option has raised them. */
function connectTimeoutMs({ connectionTimeout, connectTimeoutMS }: ConnectionOptions): number {
  return Math.max(60_000, Number(connectionTimeout ?? connectTimeoutMS ?? 0));
}

const ON_A_SERVER: Pick<Engine, 'naming' | 'connectTimeoutMs' | 'detectServerVersion'> = {
  naming: databaseNaming(128),
  connectTimeoutMs,
  async detectServerVersion(driver, endpoint, reach) {
    const { options } = await reach(endpoint);
    const to = { ...options, database: options.database };
    await connectOnce(driver, to, connectTimeoutMs(options));
  },
};

const DIALECTS: Record<string, Dialect> = {
  cockroachdb: POSTGRES,
  'aurora-postgres': POSTGRES,
  'aurora-mysql': MYSQL,
  spanner: MYSQL,
};

export function genericEngine(type: string): Engine {
  const sqlite = type.includes('sqlite');
  const dialect = DIALECTS[type] ?? STANDARD;
  return {
    isolations: ['database'],
    supportedOptions: [],
    dialect,
    ...(sqlite ? SQLITE : ON_A_SERVER),
    administration: genericAdministration(type, sqlite),
    bindingSettings: () => ({}),

    async connect({ options }, onLost) {
      const physical = new DataSource({ ...options, type } as DataSourceOptions);
      return new GenericConnection(await physical.initialize(), sqlite, dialect, onLost);
    },

    // CockroachDB's code, and SQL Server's number for a deadlock.
    isConflict(error) {
      const { code, number } = driverErrorOf(error) as { code?: string; number?: number };
      return code === '40001' || number === 1205;
    },

    classify(error) {
      const { code, message = '' } = driverErrorOf(error);
      if (code === READ_ONLY_CODE) return 'readOnly';
      // SQL Server answers a missing database as a failed log-in.
      if (code === 'ELOGIN' || /database .* does not exist/i.test(message)) return 'noDatabase';
      return ['ECONNRESET', 'ESOCKET', 'ECONNCLOSED', 'EPIPE'].includes(code ?? '')
        ? 'lost'
        : undefined;
    },
  };
}
