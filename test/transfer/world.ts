import { randomUUID } from 'node:crypto';
import * as library from 'nestjs-typeorm-tenancy';
import { Runtime } from '../../libs/tenancy/src/module/runtime';
import { hosted } from '../managed/hosted';
import { KEY, start } from '../provisioning/world';
import { type Cluster, describeEachEngine, type Engine, sharedCluster } from '../support/servers';
import { CreateShop1700000000001, entitiesFor, TABLES } from './shop';

export const entities = entitiesFor(library);
export const ODD_TEXT = 'it\'s \\ a "tab"\t, a line\n, \\N, ? and $1 ü 🦆\'); DROP TABLE item; --';

export type Isolation = library.Isolation;
/** Tests assert no timing, and a busy machine must not make a move give up. */
export const PATIENT = { maxPauseMs: 8_000 };
export const to = (isolation: Isolation) => ({ default: { isolation } });

/** Triggers and functions need this with a binary log, as docs/migrations.md says. */
export async function trustCreators(
  { type, primary, replicas }: Cluster,
  on = true,
): Promise<void> {
  for (const server of type === 'postgres' ? [] : [primary, ...replicas])
    await server.query(`SET GLOBAL log_bin_trust_function_creators = ${Number(on)}`);
}

/** A shop whose admin has only the documented rights, with its tenants in a table. */
export async function newShop(engine: Engine, cluster: Cluster = sharedCluster(engine)) {
  await trustCreators(cluster);
  const host = await hosted(cluster);
  const isPostgres = engine === 'postgres';
  const registry = {
    type: engine,
    url: cluster.primary.url({ database: await cluster.createDatabase('registry') }),
    entities: [],
  };
  const source = {
    ...host.source,
    isolation: 'row',
    migrationsRun: true,
  } as library.TenancyDataSourceOptions;

  /** An instance. A `deaf` one does not hear of changes to tenants. */
  function options(
    more: library.TenancyDataSourceOptions = {},
    { deaf = false } = {},
    from = library,
  ): library.TenancyOptions {
    const hearing = deaf ? { listen: false, pollIntervalMs: 3_600_000 } : { pollIntervalMs: 50 };
    const shop = {
      entities: Object.values(from === library ? entities : entitiesFor(from)),
      migrations: [CreateShop1700000000001],
    };
    return {
      tenants: from.tenantTable({ dataSource: 'registry', keys: [KEY], ...hearing }),
      tenantCache: { ttlMs: 3_600_000 },
      dataSources: {
        registry,
        default: { ...source, ...shop, ...more } as library.TenancyDataSourceOptions,
      },
    };
  }

  async function instance(...given: Parameters<typeof options>) {
    const app = await start(options(...given));
    const sql = (id: string, text: string, values?: unknown[]) =>
      app.as(id, () => app.db.query(marks(text), values));
    return { ...app, sql, transfer: app.app.get(library.TenantTransfer) };
  }

  /** `?` as this engine writes a parameter. */
  function marks(text: string): string {
    let count = 0;
    return isPostgres ? text.replace(/\?/g, () => `$${++count}`) : text;
  }

  /** Runs SQL as the superuser in a tenant's default placement. `$.` stands before a table's name. */
  function inside(id: string, isolation: Isolation, text: string, on = cluster) {
    const own = `tenant_${id.toLowerCase()}`;
    const isSchema = isPostgres && isolation === 'schema';
    const database = isolation === 'row' || isSchema ? host.database : own;
    return on.primary.query<Record<string, unknown>>(
      text.replaceAll('$.', isSchema ? `${own}.` : ''),
      [],
      { database },
    );
  }

  const app = await instance();

  return {
    ...host,
    role: host.app,
    cluster,
    isPostgres,
    registry,
    source,
    app,
    options,
    instance,
    marks,
    inside,

    /** Creates a tenant with a few rows in each table. Its items' ids start at `firstId`. */
    async create(id: string, isolation: Isolation, firstId: number) {
      await app.manager.create({ id, dataSources: to(isolation) });
      const [boss, clerk] = [randomUUID(), randomUUID()];
      const sql = (text: string, values?: unknown[]) => app.sql(id, text, values);
      await sql("INSERT INTO account (id, name, balance) VALUES (?, 'boss', 0)", [boss]);
      await sql("INSERT INTO account (id, name, balance, parent) VALUES (?, 'clerk', 0, ?)", [
        clerk,
        boss,
      ]);
      await sql('UPDATE account SET parent = ? WHERE id = ?', [clerk, boss]);
      await sql(
        `INSERT INTO item (id, token, account, country, kind, data, meta, price, ratio, made, flags)
         VALUES (?, ?, ?, 'NL', ?, ?, ?, 12345678901234567890.0123456789, 0.123456789, '2026-03-29 01:30:00.123456', b'101')`,
        [
          firstId,
          ODD_TEXT,
          boss,
          "it's",
          Buffer.from([0, 255, 39, 92, 10]),
          JSON.stringify({ [ODD_TEXT]: [1.5, null] }),
        ],
      );
      await sql("INSERT INTO item (id, token, account, data) VALUES (?, '', ?, ?)", [
        firstId + 1,
        clerk,
        Buffer.alloc(0),
      ]);
      await sql('UPDATE account SET favourite = ? WHERE id = ?', [firstId + 1, boss]);
      await sql('INSERT INTO line (item, place) VALUES (?, 1), (?, 2)', [firstId, firstId]);
      await sql('INSERT INTO tag (id) VALUES (?)', [`new-${id}`]);
      await sql('INSERT INTO account_tag VALUES (?, ?)', [boss, `new-${id}`]);
      await inside(id, isolation, `INSERT INTO $.remark VALUES ('first-${id}', ${firstId})`);
      const counter = isPostgres
        ? `SELECT setval('$.item_id_seq', greatest(${firstId + 1}, (SELECT last_value FROM $.item_id_seq)))`
        : 'DO 0';
      await inside(id, isolation, counter);
      return { boss, clerk };
    },

    /** A tenant's rows as the superuser sees them, without their tenant column. */
    async dump(id: string, isolation: Isolation, on = cluster) {
      const whose: Record<string, string> = {
        account_tag: `tag IN (SELECT id FROM $.tag WHERE tenant = '${id}')`,
        remark: `item IN (SELECT id FROM $.item WHERE tenant = '${id}')`,
      };
      const exact = isPostgres
        ? ', made::text AS exact'
        : ', CAST(made AS CHAR) AS exact, ratio + 0e0 AS wide';
      const tables: Record<string, string[]> = {};
      for (const table of TABLES) {
        const query = `SELECT *${table === 'item' ? exact : ''} FROM $.${table} WHERE ${whose[table] ?? `tenant = '${id}'`}`;
        const rows = await inside(id, isolation, query, on);
        tables[table] = rows.map(({ tenant, ...row }) => JSON.stringify(row)).sort();
      }
      return tables;
    },

    /** The names of all that a move makes for its own use in a placement, and the app's triggers. */
    async machinery(id: string, isolation: Isolation) {
      const schema = isPostgres && isolation === 'schema' ? `tenant_${id.toLowerCase()}` : 'public';
      const rows = await inside(
        id,
        isolation,
        isPostgres
          ? `SELECT relname::text AS name FROM pg_class WHERE relnamespace = to_regnamespace('${schema}') AND relname ~ '^tenancy_move_'
             UNION ALL SELECT proname FROM pg_proc WHERE pronamespace = to_regnamespace('${schema}') AND proname ~ '^tenancy_move_'
             UNION ALL SELECT substring(pg_get_triggerdef(t.oid) FROM 'WHEN .* EXECUTE') FROM pg_trigger t JOIN pg_class c ON c.oid = tgrelid
               WHERE tgname = 'note_item' AND relnamespace = to_regnamespace('${schema}')`
          : `SELECT TABLE_NAME AS name FROM information_schema.TABLES WHERE TABLE_SCHEMA = DATABASE() AND TABLE_NAME RLIKE '^tenancy_(move|view)_'
             UNION ALL SELECT ACTION_STATEMENT FROM information_schema.TRIGGERS WHERE TRIGGER_SCHEMA = DATABASE() AND TRIGGER_NAME NOT RLIKE '^tenancy(drop)?_'`,
      );
      return rows.map(({ name }) => name);
    },

    /** Whether a tenant's default schema or database exists. */
    async has(id: string, isolation: Isolation) {
      const catalog = !isPostgres
        ? 'SELECT schema_name AS name FROM information_schema.schemata'
        : `SELECT ${isolation === 'schema' ? 'nspname AS name FROM pg_namespace' : 'datname AS name FROM pg_database'}`;
      return (await host.sql(catalog)).some(({ name }) => name === `tenant_${id.toLowerCase()}`);
    },

    /** The keys of a tenant's `dataSources`, as they are stored. */
    async entries(id: string) {
      const { tenants } = app.app.get(Runtime).options;
      return Object.keys(
        (await (tenants as library.TenantStore).get(id.toLowerCase()))?.dataSources ?? {},
      );
    },
  };
}

export type Shop = Awaited<ReturnType<typeof newShop>>;
export type Instance = Shop['app'];

/** All cases on PostgreSQL. MariaDB and MySQL run the same code, and so take turns with them. */
export function casesFor<T>(engine: Engine, cases: readonly T[]): T[] {
  const turn = engine === 'mariadb' ? 0 : 1;
  return cases.filter((_, index) => engine === 'postgres' || index % 2 === turn);
}

/** Tests of moves on each engine. */
export function describeMoves(title: string, suite: (engine: Engine) => void): void {
  describeEachEngine(title, (engine) => {
    afterAll(() => trustCreators(sharedCluster(engine), false));
    suite(engine);
  });
}

export async function messageOf(work: Promise<unknown>): Promise<string> {
  return work.then(
    () => 'no error',
    (error: Error) => error.message,
  );
}
