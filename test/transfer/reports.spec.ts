// What a move means for the row tenants that stay: their reports, and the plans of their queries.
import {
  type TenancyDataSourceOptions,
  TenantDataSources,
  type TenantRecord,
  tenantTable,
  TenantTransfer,
} from 'nestjs-typeorm-tenancy';
import { type EntityManager, JoinTable, ManyToMany } from 'typeorm';
import { Runtime } from '../../libs/tenancy/src/module/runtime';
import { entity, note, shop } from '../migrations/shop';
import { migration } from '../provisioning/schema';
import { KEY } from '../provisioning/world';
import { describeEachEngine, type Engine } from '../support/servers';
import { PATIENT, to } from './world';

const Label = entity('label');
const Note = note({
  labels: [
    ManyToMany(() => Label),
    JoinTable({
      name: 'note_label',
      joinColumn: { name: 'note' },
      inverseJoinColumn: { name: 'label' },
    }),
  ],
});
const ONLY = { rowTenantsOnly: true };

/** Two row tenants, each with a note that has a label. */
async function labelledShop(engine: Engine) {
  const world = await shop(engine, 'row');
  const { cluster, database, a, b } = world;
  const source: TenancyDataSourceOptions = {
    entities: [Note, Label],
    reportingUrl: cluster.primary.url({ database, ...(await cluster.createRole('report')) }),
    migrations: [
      world.first,
      migration(2, [
        `CREATE TABLE note_label (note int, label int, PRIMARY KEY (note, label),
           FOREIGN KEY (note) REFERENCES note (id), FOREIGN KEY (label) REFERENCES label (id))`,
        'CREATE TABLE remark (id int PRIMARY KEY, note int NOT NULL, FOREIGN KEY (note) REFERENCES note (id))',
        'CREATE TABLE audit (id int PRIMARY KEY, tenant varchar(64))',
        'CREATE INDEX by_tenant ON note (tenant, id)',
        'CREATE VIEW texts AS SELECT body AS texts FROM note',
      ]),
    ],
  };
  const app = await world.serving(source);
  for (const id of [a, b]) {
    await app.query(id, `INSERT INTO label (tenant) VALUES ('${id}')`);
    await app.query(id, 'INSERT INTO note_label SELECT note.id, label.id FROM note, label');
  }
  await world.root(
    'INSERT INTO remark SELECT id, id FROM note; INSERT INTO audit SELECT id, tenant FROM note',
  );
  const sources = app.app.get(TenantDataSources);
  const report = <T>(read: (manager: EntityManager) => Promise<T>, options?: object) =>
    sources.acrossTenants('a test', read, options);
  const column = async (manager: EntityManager, text: string) =>
    (await manager.query<object[]>(text)).map((row) => String(Object.values(row))).sort();
  const bodies = (options?: object) =>
    report((manager) => column(manager, 'SELECT body FROM note'), options);
  return {
    ...world,
    app,
    given: source,
    report,
    column,
    bodies,
    transfer: app.app.get(TenantTransfer),
  };
}

describeEachEngine('a move, seen from the row tenants that stay,', (engine) => {
  it('has a report refused, or with rowTenantsOnly shown none of the old rows', async () => {
    const { a, b, app, database, transfer, report, column, bodies, root } =
      await labelledShop(engine);
    expect(await bodies()).toEqual([a, b]);
    await transfer.move(a, to('database'), PATIENT);
    await expect(bodies()).rejects.toThrow(new RegExp(`"${a}".*rowTenantsOnly`));
    await expect(bodies({ rowTenantOnly: true })).rejects.toThrow('OPTIONS_INVALID');

    const own = engine === 'postgres' ? 'public' : database;
    const expectOnlyB = async (manager: EntityManager) => {
      for (const text of [
        `SELECT ${own}.note.body FROM ${own}.note`,
        'SELECT texts FROM texts',
        'WITH RECURSIVE found AS (SELECT body FROM note) SELECT * FROM found',
        '(SELECT tenant FROM label) UNION (SELECT tenant FROM note);',
      ])
        expect(await column(manager, text)).toEqual([b]);
      // On PostgreSQL, a table with a tenant column and no entity is closed to all but migrations.
      for (const table of ['note_label', 'remark', ...(engine === 'postgres' ? [] : ['audit'])])
        expect(await column(manager, `SELECT count(*) FROM ${table}`)).toEqual(['1']);
      expect(await column(manager, 'SELECT tenant FROM audit')).not.toContain(a);
      const found = await manager.transaction((inner) =>
        inner.find(Note, { relations: { labels: true }, take: 5 }),
      );
      expect(found).toMatchObject([{ body: b, labels: [{ tenant: b }] }]);
      expect(await (await manager.createQueryBuilder(Note, 'n').stream()).toArray()).toHaveLength(
        1,
      );
    };
    await report(expectOnlyB, ONLY);
    // Only the fence tells of the old rows now.
    await app.manager.remove(a);
    await report(expectOnlyB);
    expect(await root('SELECT id FROM note')).toHaveLength(2);
  });

  it('has a report refused during which it happens', async () => {
    const { a, b, transfer, report, column } = await labelledShop(engine);
    const moving = report(async (manager) => {
      expect(await column(manager, 'SELECT body FROM note')).toEqual([a, b]);
      await transfer.move(a, to('schema'), PATIENT);
      expect(await column(manager, 'SELECT body FROM note')).toEqual([b]);
    });
    await expect(moving).rejects.toThrow('rowTenantsOnly');
  });

  it('shows a report no rows of a tenant that is moving in, or is being imported', async () => {
    const { a, b, app, root, bodies } = await labelledShop(engine);
    const { store } = app.app.get(Runtime).registry;
    const arriving = {
      ...to('schema'),
      'default:to:0123456789abcdef': { isolation: 'row' as const },
    };
    await store.create?.({ id: 'Copied', dataSources: arriving });
    await store.create?.({ id: 'imported', status: 'provisioning' });
    await root("INSERT INTO note (tenant, body) VALUES ('Copied', 'half'), ('imported', 'half')");
    expect(await bodies(ONLY)).toEqual([a, b]);
    await store.remove?.('copied');
    expect(await bodies()).toEqual([a, b, 'half']);
  });

  it('has a report refused once the fence has closed, though the record is not yet switched', async () => {
    const { a, b, app, transfer, bodies } = await labelledShop(engine);
    await transfer.move(a, to('schema'), PATIENT);
    const dataSources = { 'default:to:0123456789abcdef': { isolation: 'schema' as const } };
    await app.app.get(Runtime).registry.store.update?.(a, (record) => ({ ...record, dataSources }));
    await expect(bodies()).rejects.toThrow('rowTenantsOnly');
    expect(await bodies(ONLY)).toEqual([b]);
  });

  it('has a report go by where the address in a tenant table leads', async () => {
    const { a, b, cluster, database, role, given, source, release, column } =
      await labelledShop(engine);
    const registry = {
      type: engine,
      entities: [],
      url: cluster.primary.url({ database: await cluster.createDatabase('registry') }),
    };
    const tenants = tenantTable({ dataSource: 'registry', keys: [KEY] });
    const { app } = await release(undefined, {
      tenants,
      dataSources: { registry, default: source(given) },
    });
    const at = (name: string) => ({
      default: { url: cluster.primary.url({ database: name, ...role }) },
    });
    const bodies = (options?: object) =>
      app
        .get(TenantDataSources)
        .acrossTenants('a test', (manager) => column(manager, 'SELECT body FROM note'), options);
    await tenants.create?.({ id: a, dataSources: at(database) });
    expect(await bodies()).toEqual([a, b]);
    await tenants.create?.({ id: b, dataSources: at('elsewhere') });
    await expect(bodies()).rejects.toThrow(`"${b}"`);
    expect(await bodies(ONLY)).toEqual([a]);
  });

  it('has a report refused where tenants have schemas by default, and none where they share all', async () => {
    const { a, b, given, release, column } = await labelledShop(engine);
    const bodies = async (isolation: 'schema' | undefined, ...tenants: TenantRecord[]) =>
      (await release({ ...given, isolation }, { tenants })).app
        .get(TenantDataSources)
        .acrossTenants('a test', (manager) => column(manager, 'SELECT body FROM note'), 'default');
    const inRows = [a, b].map((id) => ({ id, dataSources: to('row') }));
    expect(await bodies('schema', ...inRows)).toEqual([a, b]);
    await expect(bodies('schema', ...inRows, { id: 'own' })).rejects.toThrow('"own"');
    expect(await bodies(undefined, { id: a, dataSources: {} })).toEqual([a, b]);
  });

  if (engine === 'postgres') {
    it('takes a table with no policy from the reporting role', async () => {
      const { app, asAdmin, given, report } = await labelledShop(engine);
      const role = new URL(String(given.reportingUrl)).username;
      await asAdmin(`CREATE TABLE by_hand (tenant text); GRANT SELECT ON by_hand TO ${role}`);
      expect(await app.migrate()).toEqual([]);
      await expect(report((manager) => manager.query('TABLE by_hand'))).rejects.toThrow('denied');
    });

    it('lets a migration change the tenant column that the reporting policy reads', async () => {
      const { a, b, given, release, transfer, bodies } = await labelledShop(engine);
      const widen = migration(3, 'ALTER TABLE note ALTER tenant TYPE text');
      await transfer.move(a, to('database'), PATIENT);
      const next = await release({ ...given, migrations: [...(given.migrations as []), widen] });
      expect(await next.migrate()).toEqual([]);
      expect(await bodies(ONLY)).toEqual([b]);
    });
    return;
  }

  it("leaves the plans of the others' queries as they were", async () => {
    const { a, b, app, root, transfer } = await labelledShop(engine);
    for (let doubling = 0; doubling < 10; doubling++)
      await root(
        `INSERT INTO note (tenant, body) SELECT tenant, body FROM note WHERE tenant = '${b}'`,
      );
    await root('ANALYZE TABLE note');
    const rowsRead = (text: string) =>
      app.as(b, () =>
        app.db.transaction(async (manager) => {
          const status = "SHOW SESSION STATUS LIKE 'Handler_read%'";
          const reads = async () =>
            (await manager.query<{ Value: string }[]>(status)).reduce(
              (sum, { Value }) => sum + Number(Value),
              0,
            );
          const before = await reads();
          await manager.query(text);
          return (await reads()) - before;
        }),
      );
    const queries = [
      'SELECT max(id), min(id) FROM note',
      'SELECT id FROM note ORDER BY id DESC LIMIT 1',
      'SELECT DISTINCT tenant FROM note',
      'SELECT count(*) FROM note',
      'SELECT body FROM note WHERE id = 2',
      'SELECT n.id FROM note n LEFT JOIN note m ON m.id = n.id ORDER BY n.id LIMIT 3',
    ];
    const before = await Promise.all(queries.map(rowsRead));
    await transfer.move(a, to('database'), PATIENT);
    const after = await Promise.all(queries.map(rowsRead));
    expect(queries.filter((_, at) => after[at]! > before[at]! + 100)).toEqual([]);
  });
});
