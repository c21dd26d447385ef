import { rm } from 'node:fs/promises';
import { DataSource, type DataSourceOptions, Table } from 'typeorm';
import { type Administration, driverErrorOf, type Engine } from '../engine';
import { GenericConnection, READ_ONLY_CODE } from './generic-connection';

const MARKER_TABLE = 'tenancy_marker';
const MAINTENANCE_DATABASE: Record<string, string> = { mssql: 'master', cockroachdb: 'defaultdb' };

function genericAdministration(type: string, sqlite: boolean): Administration {
  return {
    transactionalDdl: false,
    maintenanceDatabases: (known) => [sqlite ? ':memory:' : (known ?? MAINTENANCE_DATABASE[type])],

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

    // Opening an SQLite file makes it, so an empty one counts as new.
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

/** Any other SQL driver of TypeORM's, as a shared source or with a database per tenant. */
export function genericEngine(type: string): Engine {
  const sqlite = type.includes('sqlite');
  return {
    isolations: ['database'],
    maxNameLength: sqlite ? 4096 : 128,
    generic: true,
    embedded: sqlite,
    needsServerVersion: !sqlite,
    administration: genericAdministration(type, sqlite),
    bindingSettings: () => ({}),

    async connect({ options }, onLost) {
      const physical = new DataSource({ ...options, type } as DataSourceOptions);
      return new GenericConnection(await physical.initialize(), sqlite, onLost);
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
