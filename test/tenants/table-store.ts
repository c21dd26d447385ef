import type { EventEmitter } from 'node:events';
import { Logger } from '@nestjs/common';
import {
  type TenantRecord,
  type TenantTable,
  tenantTable,
  type TenantTableOptions,
} from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { type Engine, sharedCluster } from '../support/servers';

export const OLD_KEY = 'an old key, which is for these tests only';
export const NEW_KEY = 'a new key, which is for these tests only';
export const NEVER_MS = 3_600_000;

type Options = Partial<TenantTableOptions> & { poolSize?: number };
interface Instance {
  store: TenantTable;
  dataSource: DataSource;
  changes: (string | undefined)[];
}

/** What a plain DataSource needs to stand in for the one that an app gives its store. */
const DRIVER_OPTIONS: Partial<Record<Engine, object>> = {
  // TypeORM itself drops a MySQL URL's parameters.
  mysql: { allowPublicKeyRetrieval: true },
  // TypeORM listens for a new client's errors a microtask too late for one that ends its log-in.
  postgres: { onConnect: (client: EventEmitter) => client.on('error', () => undefined) },
};

export const cleanups: (() => Promise<unknown>)[] = [];
export const logged: string[] = [];

beforeEach(() => {
  logged.length = 0;
  const note = (message: string) => logged.push(message);
  Logger.overrideLogger({ log: note, warn: note, error: note });
});
afterEach(async () => {
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
});

export async function start(type: Engine, url: string, options: Options = {}): Promise<Instance> {
  const { poolSize, ...own } = options;
  const extra = DRIVER_OPTIONS[type];
  const dataSource = await new DataSource({ type, url, poolSize, extra }).initialize();
  const store = tenantTable({ dataSource: 'registry', pollIntervalMs: 50, ...own });
  cleanups.push(() => store.close().then(() => dataSource.destroy()));
  const changes: Instance['changes'] = [];
  await store.open({ dataSource: () => dataSource, changed: (id) => changes.push(id) });
  return { store, dataSource, changes };
}

export async function newRegistry(engine: Engine) {
  const cluster = sharedCluster(engine);
  const database = await cluster.createDatabase('registry');
  return {
    database,
    instance: (options?: Options) => start(engine, cluster.primary.url({ database }), options),
    sql: (text: string) => cluster.primary.query(text, [], { database }),
  };
}

export const withPassword = (id: string, password: string): TenantRecord => ({
  id,
  dataSources: { default: { password } },
});
export const passwordOf = (record?: TenantRecord) => record?.dataSources?.default?.password;
export const code = (name: string, message = /./) => ({
  code: name,
  message: expect.stringMatching(message),
});

export function gate() {
  let open = () => {};
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { open, opened };
}
