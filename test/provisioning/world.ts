import type { ModuleRef } from '@nestjs/core';
import {
  type Isolation,
  type TenancyDataSourceOptions,
  type TenancyOptions,
  type Tenant,
  TenantManager,
  TenantMigrator,
  tenantTable,
  type TenantTableOptions,
} from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { boot, type BootOptions, sandbox } from '../support/app';
import { type Engine, sharedCluster } from '../support/servers';
import { CreateNotes, Note } from './schema';

export const KEY = 'a key that is for these tests and no more';

export function gate() {
  let open = () => {};
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { open, opened };
}

export const seedNote = (tenant: Tenant, app: ModuleRef) =>
  app.get(DataSource, { strict: false }).manager.insert(Note, { text: `seed ${tenant.id}` });

const running = new Set<() => Promise<void>>();

afterEach(async () => {
  for (const close of running) await close();
});

/** Boots an app that closes with the test. */
export async function start(options: TenancyOptions, metadata?: BootOptions) {
  const test = await boot(options, metadata);
  const close = async () => void (running.delete(close) && (await test.close()));
  running.add(close);
  return {
    ...test,
    close,
    manager: test.app.get(TenantManager),
    migrator: test.app.get(TenantMigrator),
    write: (id: string, text = id) => test.as(id, () => test.db.manager.insert(Note, { text })),
    read: (id: string) =>
      test.as(id, async () => (await test.db.manager.find(Note)).map(({ text }) => text).sort()),
  };
}

/** A database, a role and two tenant ids of one test's own. */
export async function newWorld(engine: Engine, isolation: Isolation) {
  const cluster = sharedCluster(engine);
  const { primary } = cluster;
  const box = await sandbox(cluster);
  const id = (name: string) => box.id(name).replace('-', '_');
  const inSchema = engine === 'postgres' && isolation === 'schema';
  const source = (options?: TenancyDataSourceOptions) =>
    box.source({
      isolation,
      entities: [Note],
      synchronize: false,
      migrations: [CreateNotes],
      migrationsRun: true,
      ...options,
    });
  const home = { database: box.database };
  const sql = (text: string) => primary.query(text, [], home);
  const catalog = inSchema
    ? 'SELECT nspname AS name FROM pg_namespace'
    : engine === 'postgres'
      ? 'SELECT datname AS name FROM pg_database'
      : 'SELECT schema_name AS name FROM information_schema.schemata';
  return {
    cluster,
    box,
    id,
    a: id('a'),
    b: id('b'),
    source,
    /** As the superuser, in the source's own database. */
    sql,
    /** The placement that puts a tenant in the named schema or database. */
    at: (name: string) => ({ default: { [isolation]: name } }),
    makePlacement: (name: string) => sql(`CREATE ${inSchema ? 'SCHEMA' : 'DATABASE'} ${name}`),
    hasPlacement: async (name: string) => (await sql(catalog)).some((row) => row.name === name),
    /** As the superuser; `$note` stands for the table in that placement. */
    inPlacement: (name: string, text: string) =>
      inSchema
        ? sql(text.replace('$note', `${name}.note`))
        : primary.query(text.replace('$note', 'note'), [], { database: name }),
    /** An app whose tenants are a plain list. */
    start: (ids: string[], given?: TenancyDataSourceOptions, options?: TenancyOptions) =>
      start({
        tenants: ids.map((id) => ({ id })),
        dataSources: { default: source(given) },
        ...options,
      }),
    /** The options of an app whose tenants are in a table. */
    async withTable() {
      const url = primary.url({ database: await cluster.createDatabase('registry') });
      const registry = { type: engine, url, entities: [] };
      return (options?: TenancyOptions, table?: Partial<TenantTableOptions>): TenancyOptions => ({
        tenants: tenantTable({ dataSource: 'registry', keys: [KEY], pollIntervalMs: 50, ...table }),
        ...options,
        dataSources: { registry, ...(options?.dataSources ?? { default: source() }) },
      });
    },
  };
}

export type World = Awaited<ReturnType<typeof newWorld>>;
