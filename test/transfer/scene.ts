// One tenant of an app whose migration is given as SQL, for tests that each need a schema of their own.

import { AsyncResource } from 'node:async_hooks';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import * as library from 'nestjs-typeorm-tenancy';
import { hosted } from '../managed/hosted';
import { CreateNotes, migration, Note } from '../provisioning/schema';
import { gate, KEY, start } from '../provisioning/world';
import { type Engine, sharedCluster } from '../support/servers';
import { type Isolation, PATIENT, trustCreators } from './world';

export interface SceneOptions {
  ddl?: string[];
  /** What the tenant runs first. */
  seed?: string[];
  isolation?: Isolation;
  source?: library.TenancyDataSourceOptions;
}

export async function newScene(engine: Engine, options: SceneOptions = {}) {
  const { ddl = [], seed = [], isolation = 'schema' } = options;
  const cluster = sharedCluster(engine);
  await trustCreators(cluster);
  const host = await hosted(cluster);
  const id = host.a.toLowerCase();
  const registry = {
    type: engine,
    url: cluster.primary.url({ database: await cluster.createDatabase('registry') }),
    entities: [],
  };
  const migrations = [CreateNotes, migration(2, ddl)];

  /** A `deaf` one hears of no change to a tenant. */
  function optionsOf(
    more: library.TenancyDataSourceOptions = {},
    { deaf = false } = {},
  ): library.TenancyOptions {
    const source = { ...host.source, isolation, entities: [Note], migrations, migrationsRun: true };
    return {
      tenants: library.tenantTable({
        dataSource: 'registry',
        keys: [KEY],
        ...(deaf ? { listen: false, pollIntervalMs: 3_600_000 } : { pollIntervalMs: 50 }),
      }),
      tenantCache: { ttlMs: 3_600_000 },
      dataSources: {
        registry,
        default: { ...source, ...options.source, ...more } as library.TenancyDataSourceOptions,
      },
    };
  }

  async function instance(...given: Parameters<typeof optionsOf>) {
    const app = await start(optionsOf(...given));
    /** Resolves to the last statement's rows. */
    async function sql(texts: string | string[], tenant = id) {
      let rows: Record<string, unknown>[] = [];
      for (const text of [texts].flat()) rows = await app.as(tenant, () => app.db.query(text));
      return rows;
    }
    /** The first column of a query, as text. */
    const column = async (text: string, tenant = id) =>
      (await sql(text, tenant)).map((row) => String(Object.values(row)[0]));
    return { ...app, sql, column, transfer: app.app.get(library.TenantTransfer) };
  }

  const app = await instance();
  const place = (next: Isolation, tenant = id) => ({
    default: { isolation: next, ...(next === 'database' && { database: `tenant_${tenant}_own` }) },
  });
  const move = (next: Isolation = 'database', more: library.MoveOptions = {}) =>
    app.transfer.move(id, place(next), { ...PATIENT, dropOld: true, ...more });
  const archive = async () => buffer(await app.transfer.export(id));
  await app.manager.create({ id });
  await app.sql(seed);

  return {
    ...app,
    host,
    registry,
    options: optionsOf,
    cluster,
    id,
    migrations,
    instance,
    place,
    move,
    archive,

    /** Runs SQL in the tenant's first placement, as the admin role or else as the superuser. */
    byHand(text: string, { asAdmin = true } = {}) {
      const inSchema = engine === 'postgres' && isolation === 'schema';
      const database = isolation === 'row' || inSchema ? host.database : `tenant_${id}`;
      const statement = inSchema ? `SET search_path = tenant_${id}; ${text}` : text;
      return cluster.primary.query(statement, [], { database, ...(asAdmin && host.admin) });
    },

    /** Resolves to the new tenant's id. */
    async restore(
      bytes: Buffer,
      next: Isolation = 'schema',
      more: library.ImportOptions = {},
      into = app,
    ) {
      const copy = `${id}_${next}`;
      await into.transfer.import(
        Readable.from([bytes]),
        { id: copy, dataSources: place(next, copy) },
        more,
      );
      return copy;
    },

    /** Moves the tenant, and runs `work` once its rows are copied. An open transaction keeps the pause off. */
    async moveDuring(work: () => Promise<unknown>, next: Isolation = 'database') {
      const [copied, outside] = [
        gate(),
        AsyncResource.bind((run: () => Promise<unknown>) => run()),
      ];
      const hold = () =>
        app.as(id, () =>
          app.db.transaction(async (manager) => {
            await manager.insert(Note, { text: 'held' });
            await copied.opened;
            await outside(work);
          }),
        );
      let holding: Promise<unknown> | undefined;
      const onProgress = ({ step }: library.TransferProgress) => {
        if (step === 'copying') (holding ??= outside(hold)).catch(() => undefined);
        if (step === 'catchingUp') copied.open();
      };
      // A pause that waits holds `work` up too, so each must give way soon.
      const results = await move(next, { onProgress, maxPauseMs: 2_000 }).finally(copied.open);
      await holding;
      return results;
    },
  };
}

export type Scene = Awaited<ReturnType<typeof newScene>>;
