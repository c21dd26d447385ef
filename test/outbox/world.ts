import * as library from 'nestjs-typeorm-tenancy';
import {
  Inbox,
  Outbox,
  TenancyOutboxModule,
  type TenancyOutboxOptions,
} from 'nestjs-typeorm-tenancy/outbox';
import { OutboxOperations } from '../../libs/tenancy/src/integrations/outbox/outbox-operations';
import { hosted } from '../managed/hosted';
import { boot, type BootOptions, ISOLATIONS } from '../support/app';
import { type Cluster, type Engine, sharedCluster, waitFor } from '../support/servers';
import { trustCreators } from '../transfer/world';
import {
  CreateLedger1700000000000,
  CreateNotes1700000000000,
  type Delivered,
  type Handle,
  handlerOf,
  Note,
} from './app';

export const KEY = 'a key that is for these tests and no more';
export const QUICK = { pollIntervalMs: 50, retryDelayMs: 10 };

export interface InstanceOptions extends BootOptions {
  topics?: string[];
  handle?: Handle;
  outbox?: TenancyOutboxOptions;
  source?: library.TenancyDataSourceOptions;
  tenancy?: library.TenancyOptions;
  /** It does not hear of changes to tenants. */
  deaf?: boolean;
}

const running = new Set<() => Promise<void>>();

afterEach(async () => {
  await Promise.all([...running].map((close) => close()));
});

/** A database whose roles have only the documented rights, with a tenant in each isolation. */
export async function newWorld(engine: Engine, cluster: Cluster = sharedCluster(engine)) {
  await trustCreators(cluster);
  const host = await hosted(cluster);
  const urlOf = async (name: string) =>
    cluster.primary.url({ database: await cluster.createDatabase(name) });
  const sources = {
    registry: { type: engine, url: await urlOf('registry'), entities: [] },
    books: { type: engine, url: await urlOf('books'), entities: [], migrationsRun: true },
    default: { ...host.source, isolation: 'row', migrationsRun: true },
  } as Record<'registry' | 'books' | 'default', library.TenancyDataSourceOptions>;
  let count = 0;

  function options({ source, tenancy, deaf }: InstanceOptions = {}): library.TenancyOptions {
    const hearing = deaf ? { listen: false, pollIntervalMs: 3_600_000 } : { pollIntervalMs: 20 };
    const notes = { entities: [Note], migrations: [CreateNotes1700000000000] };
    return {
      tenants: library.tenantTable({ dataSource: 'registry', keys: [KEY], ...hearing }),
      tenantCache: { ttlMs: 3_600_000 },
      shutdownTimeoutMs: 500,
      dataSources: {
        ...sources,
        books: { ...sources.books, migrations: [CreateLedger1700000000000] },
        default: { ...sources.default, ...notes, ...source },
      },
      ...tenancy,
    } as library.TenancyOptions;
  }

  /** An instance that closes with the test. `seen` has each call of its handler. */
  async function instance(given: InstanceOptions = {}) {
    const { topics = ['note'], handle, outbox, source, tenancy, deaf, ...metadata } = given;
    const seen: Delivered[] = [];
    const Handler = handlerOf(topics, (delivered) => (seen.push(delivered), handle?.(delivered)));
    const test = await boot(options(given), {
      ...metadata,
      imports: [TenancyOutboxModule.forRoot({ ...QUICK, ...outbox }), ...(metadata.imports ?? [])],
      providers: [Handler, ...(metadata.providers ?? [])],
    });
    const close = async () => void (running.delete(close) && (await test.close()));
    running.add(close);
    const { app } = test;
    const operations = app.get(OutboxOperations, { strict: false });
    const manager = app.get(library.TenantManager);
    const stored = async (tenant?: string) => (await operations.list({ tenant }, 500)).items;
    return {
      ...test,
      close,
      seen,
      manager,
      operations,
      stored,
      outbox: app.get(Outbox),
      inbox: app.get(Inbox),
      transfer: app.get(library.TenantTransfer),
      dataSources: app.get(library.TenantDataSources),
      add: (id: string, payload: unknown, key?: string, topic = 'note') =>
        test.as(id, () => app.get(Outbox).add(topic, payload, { key })),
      /** Adds the numbers from 0 in one transaction. */
      addMany: (id: string, length: number, key?: (n: number) => string, topic = 'note') =>
        test.as(id, () =>
          test.db.transaction(async () => {
            for (let n = 0; n < length; n++) await app.get(Outbox).add(topic, n, { key: key?.(n) });
          }),
        ),
      payloadsOf: (id: string | undefined) =>
        seen.filter(({ tenant }) => tenant === id).map(({ payload }) => payload),
      /** Waits until nothing is left to deliver, so that what was not delivered never will be. */
      drained: (tenant?: string) =>
        waitFor('the outbox to be empty', async () => (await stored(tenant)).length === 0),
      async create(isolation: library.Isolation, id = `${isolation}_${count++}_${host.a}`) {
        await manager.create({ id, dataSources: { default: { isolation } } });
        return id;
      },
    };
  }

  return { ...host, cluster, sources, options, instance, isPostgres: engine === 'postgres' };
}

export type World = Awaited<ReturnType<typeof newWorld>>;
export type Instance = Awaited<ReturnType<World['instance']>>;

/** One new tenant in each isolation. */
export async function oneOfEach(app: Instance): Promise<string[]> {
  const ids: string[] = [];
  for (const isolation of ISOLATIONS) ids.push(await app.create(isolation));
  return ids;
}

/** Runs `work` as a `@Transactional()` method would. */
export function transactional<T>(work: () => Promise<T>, options?: library.TransactionalOptions) {
  class Service {
    @library.Transactional(options) run() {
      return work();
    }
  }
  return new Service().run();
}

export const upTo = (length: number) => [...Array(length).keys()];
