import { Inject, Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { TypeOrmModuleOptions } from '@nestjs/typeorm';
import { type TenancyAsyncOptions, TenancyModule, TenantColumn } from 'nestjs-typeorm-tenancy';
import {
  DataSource,
  Entity,
  EntitySchema,
  type Logger,
  ManyToOne,
  PrimaryGeneratedColumn,
} from 'typeorm';
import { boot, codeOf, type Sandbox, sandbox, type TestApp } from '../support/app';
import { Item } from '../support/item';
import { describeEachEngine, describeWith, sharedCluster, waitFor } from '../support/servers';

@Entity()
class Part {
  @PrimaryGeneratedColumn() id: number;
  @TenantColumn({ length: 64 }) tenantId: string;
  @ManyToOne(() => Item) item: Item;
}

@Entity()
class Screw {
  @PrimaryGeneratedColumn() id: number;
  @TenantColumn({ length: 64 }) tenantId: string;
  @ManyToOne(() => Part, { onDelete: 'RESTRICT' }) part: Part;
}

let box: Sandbox;
let running: Pick<TestApp, 'close'> | undefined;
afterEach(async () => {
  await running?.close();
  running = undefined;
});

/** An app with two schema tenants, and these options of TypeORM's. */
async function bootWith(options: object) {
  const [a, b] = [box.id('a'), box.id('b')];
  const source = box.source({ isolation: 'schema', entities: [Item], ...options });
  const test = await boot({ tenants: [{ id: a }, { id: b }], dataSources: { default: source } });
  running = test;
  return { ...test, a, b };
}

describeEachEngine("TypeORM's options and driver", (engine) => {
  beforeEach(async () => void (box = await sandbox(sharedCluster(engine))));

  it('begins transactions at isolationLevel', async () => {
    const { db, as, a } = await bootWith({ isolationLevel: 'SERIALIZABLE' });
    const sql =
      engine === 'postgres'
        ? "SELECT current_setting('transaction_isolation') AS level"
        : 'SELECT trx_isolation_level AS level FROM information_schema.innodb_trx';
    const admin = sharedCluster(engine).primary;
    const [row] = await as(a, () =>
      db.transaction(async (manager) => {
        await manager.insert(Item, { name: 'anvil' });
        return engine === 'postgres' ? manager.query(sql) : admin.query(sql);
      }),
    );
    expect(row.level).toMatch(/^serializable$/i);
  });

  it("compares the entities with the current tenant's tables, and names its placement", async () => {
    const { db, as, a, b } = await bootWith({ url: box.source().adminUrl });
    const pending = async () => (await db.driver.createSchemaBuilder().log()).upQueries;
    const tableOf = (id: string) => as(id, () => db.driver.schema ?? db.driver.database);
    expect([await tableOf(a), await tableOf(b)]).toEqual([`tenant_${a}`, `tenant_${b}`]);

    await as(b, () => db.query('ALTER TABLE item ADD extra int'));
    const dropsExtra = { query: expect.stringMatching(/DROP COLUMN .extra.$/) };
    expect(await as(b, pending)).toContainEqual(expect.objectContaining(dropsExtra));
    expect((await as(a, pending)).filter(({ query }) => /CREATE TABLE|extra/.test(query))).toEqual(
      [],
    );
    expect(await codeOf(pending)).toBe('TENANT_REQUIRED');
  });

  it("clears one row tenant's tables with cascade, where TypeORM has that", async () => {
    const entities = [Item, Part, Screw];
    const { db, as, a, b } = await bootWith({ isolation: 'row', entities });
    for (const id of [a, b]) {
      await as(id, async () => {
        const item = await db.manager.save(Item, { name: 'anvil' });
        await db.manager.save(Screw, { part: await db.manager.save(Part, { item }) });
      });
    }
    const counts = () => Promise.all(entities.map((entity) => db.manager.count(entity)));

    const cleared = as(a, () => db.manager.clear(Item, { cascade: true }));
    if (engine === 'postgres') await cleared;
    else await expect(cleared).rejects.toThrow('does not support clearing table with cascade');
    expect(await as(a, counts)).toEqual(engine === 'postgres' ? [0, 0, 0] : [1, 1, 1]);
    expect(await as(b, counts)).toEqual([1, 1, 1]);
  });

  if (engine === 'postgres') return;

  it('counts changed rows under useAffectedRows=true, and keeps the flags option', async () => {
    const url = new URL(box.source().url!);
    url.searchParams.set('useAffectedRows', 'true');
    const { db, as, a } = await bootWith({ url: url.href, flags: ['-IGNORE_SPACE'] });
    await as(a, async () => {
      await db.manager.insert(Item, { name: 'anvil' });
      const rename = (name: string) => db.manager.update(Item, { name: 'anvil' }, { name });
      expect((await rename('anvil')).affected).toBe(0);
      expect((await rename('laser')).affected).toBe(1);
      expect((await db.query('SELECT @@sql_mode AS modes'))[0].modes).not.toContain('IGNORE_SPACE');
    });
  });
});

describeWith('postgres', "TypeORM's options for PostgreSQL", () => {
  beforeEach(async () => void (box = await sandbox(sharedCluster('postgres'))));

  it('calls poolErrorHandler once for an idle connection that is lost, not for one in use', async () => {
    const codes: string[] = [];
    const poolErrorHandler = ({ code }: { code: string }) => codes.push(code);
    const { db, as, a } = await bootWith({ poolErrorHandler, poolSize: 1 });
    const pidSql = 'SELECT pg_backend_pid() AS pid';
    const end = (pid: number) =>
      sharedCluster('postgres').primary.query(`SELECT pg_terminate_backend(${pid}, 5000)`);

    const inUse = db.transaction.bind(db, async (manager) => {
      await end((await manager.query(pidSql))[0].pid);
      await manager.query(pidSql);
    }) as () => Promise<void>;
    await expect(as(a, inUse)).rejects.toThrow();
    expect(codes).toEqual([]);

    await end((await as(a, () => db.query(pidSql)))[0].pid);
    await waitFor('the handler', () => codes.length > 0);
    await as(a, () => db.query(pidSql));
    expect(codes).toEqual(['57P01']);
  });

  it('logs notices and notifications under logNotifications', async () => {
    const lines: unknown[] = [];
    const quiet = () => undefined;
    const logger: Logger = {
      ...{ logQuery: quiet, logQueryError: quiet, logQuerySlow: quiet },
      ...{ logSchemaBuild: quiet, logMigration: quiet },
      log: (_level, message) => lines.push(message),
    };
    const { db, as, a } = await bootWith({ logger, logNotifications: true });
    await as(a, async () => {
      await db.query("DO $$ BEGIN RAISE NOTICE 'low stock'; END $$");
      await db.query("LISTEN orders; NOTIFY orders, 'anvil'");
    });
    await waitFor('the notification', () => lines.some((line) => /NOTIFY/.test(String(line))));
    expect(lines).toEqual(
      expect.arrayContaining(['low stock', 'Received NOTIFY on channel orders: anvil.']),
    );
  });

  it("knows the server's version, so an enum gains a value without rewriting its table", async () => {
    const entityWith = (...values: string[]) =>
      new EntitySchema<{ id: number; state: string }>({
        name: 'task',
        columns: { id: { type: Number, primary: true }, state: { type: 'enum', enum: values } },
      });
    await (await bootWith({ entities: [entityWith('open')] })).close();
    const { db, as, a } = await bootWith({
      entities: [entityWith('open', 'done')],
      synchronize: false,
    });
    const { upQueries } = await as(a, () => db.driver.createSchemaBuilder().log());
    expect(upQueries.map(({ query }) => query)).toEqual([
      expect.stringMatching(/ADD VALUE 'done'/),
    ]);
  });

  it('boots with options that have no effect, and warns of each', async () => {
    const { logs } = await bootWith({ maxLagMs: 5, retryAttempts: 3, extra: { log() {} } });
    expect(logs.filter((line) => line.startsWith('dataSources.'))).toEqual([
      expect.stringContaining(
        'maxLagMs is not a known option for postgres. Did you mean "maxLag"?',
      ),
      expect.stringContaining('default.retryAttempts has no effect'),
      expect.stringContaining('default.extra.log has no effect'),
    ]);
  });
});

describeWith('postgres', 'The options of TypeOrmModule.forRootAsync()', () => {
  beforeAll(async () => void (box = await sandbox(sharedCluster('postgres'))));

  @Injectable()
  class OrmConfig {
    constructor(@Inject('url') private readonly url: string) {}

    createTypeOrmOptions(): TypeOrmModuleOptions {
      return { type: 'postgres', url: this.url };
    }
  }
  const extraProviders = [{ provide: 'url', useFactory: () => box.source().url }];

  async function bootAsync(options: object) {
    @Module({ imports: [TenancyModule.forRootAsync(options as TenancyAsyncOptions)] })
    class AppModule {}
    const warnings: string[] = [];
    const logger = { log() {}, error() {}, warn: (line: string) => void warnings.push(line) };
    const app = await NestFactory.createApplicationContext(AppModule, {
      logger,
      abortOnError: false,
    });
    running = app;
    const [{ name }] = await app.get(DataSource).query('SELECT current_database() AS name');
    return { database: name, warnings };
  }

  it('take a class with createTypeOrmOptions(), and extraProviders', async () => {
    const options: TenancyAsyncOptions = { useClass: OrmConfig, extraProviders };
    expect(await bootAsync(options)).toEqual({ database: box.database, warnings: [] });
  });

  it('take an existing provider, and warn that dataSourceFactory is not called', async () => {
    @Module({ providers: [OrmConfig, ...extraProviders], exports: [OrmConfig] })
    class ConfigModule {}
    const dataSourceFactory = jest.fn();
    expect(
      await bootAsync({ imports: [ConfigModule], useExisting: OrmConfig, dataSourceFactory }),
    ).toEqual({
      database: box.database,
      warnings: [expect.stringMatching(/dataSourceFactory .* has no effect/)],
    });
    expect(dataSourceFactory).not.toHaveBeenCalled();
  });

  it.each<[string, object]>([
    ['does not take a name', { useClass: OrmConfig, extraProviders, name: 'reports' }],
    ['Give it a method createTenancyOptions()', { useClass: class Empty {} }],
    ['Give them as { dataSources: { default', { useFactory: () => ({ type: 'postgres' }) }],
  ])('are refused with: %s', async (message, options) => {
    await expect(bootAsync(options)).rejects.toMatchObject({
      code: 'OPTIONS_INVALID',
      message: expect.stringContaining(message),
    });
  });
});
