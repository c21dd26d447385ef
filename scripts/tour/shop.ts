import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import path from 'node:path';
import {
  freePort,
  type NodeService,
  type OwnedCluster,
  startCluster,
  startNodeService,
} from '../servers';

type Environment = Record<string, string>;

export interface Shop {
  readonly cluster: OwnedCluster;
  readonly gateway: NodeService;
  readonly orders: [NodeService, NodeService];
  readonly billing: NodeService;
  /** The admin's and every demo user's. */
  readonly password: string;
  /** Starts one more instance, which the gateway is not told of. */
  startOrders(instance: string, env?: Environment): Promise<NodeService>;
  stop(): Promise<void>;
}

export interface ShopOptions {
  /** The folder with the compiled services. */
  apps: string;
  /** The repository. */
  root: string;
  /** More variables for every service. */
  env?: Environment;
}

const random = (bytes = 24) => randomBytes(bytes).toString('hex');

/** Starts the sample on a PostgreSQL of its own, with Nest's TCP transport for events. */
export async function startShop({ apps, root, env }: ShopOptions): Promise<Shop> {
  const cluster = await startCluster('postgres');
  const started: Promise<NodeService>[] = [];
  async function stop() {
    await Promise.allSettled(started.map(async (service) => (await service).stop()));
    await cluster.stop();
  }

  try {
    const urlOf = await createDatabases(cluster, root);
    const common = {
      REGISTRY_URL: urlOf('registry'),
      REGISTRY_KEY: random(),
      SIGNING_KEYS: random(),
      STATUS_KEY: random(),
      EVENTS_URL: `tcp://127.0.0.1:${await freePort()}`,
      ...env,
    };
    const start = (app: string, INSTANCE: string, own: Environment, port?: number) => {
      const main = path.join(apps, app, 'src', 'main.js');
      const service = startNodeService(
        main,
        { ...common, ...own, INSTANCE },
        { quiet: true, port },
      );
      started.push(service);
      return service;
    };
    const dataOf = (service: string) => ({
      DATABASE_URL: urlOf(service),
      DATABASE_ADMIN_URL: urlOf(service, `${service}_owner`),
      REPLICA_URL: `postgres://${cluster.replica.host}:${cluster.replica.port}`,
    });

    const ports = [await freePort(), await freePort(), await freePort()];
    const [BILLING_ADDRESSES = '', ...ordersUrls] = ports.map((port) => `http://127.0.0.1:${port}`);
    const startOrders = (instance: string, more?: Environment, port?: number) => {
      const own = { ...dataOf('orders'), CATALOG_URL: urlOf('catalog'), BILLING_ADDRESSES };
      return start('orders', instance, { ...own, ...more }, port);
    };
    const password = random(6);
    const [gateway, billing, ...orders] = await Promise.all([
      start('gateway', 'gateway', {
        ACCOUNTS_URL: urlOf('accounts'),
        JWT_SECRET: random(),
        SHOP_DOMAIN: 'localhost',
        ORDERS_ADDRESSES: ordersUrls.join(),
        BILLING_ADDRESSES,
        ADMIN_EMAIL: 'admin@shop.example',
        ADMIN_PASSWORD: password,
        DEMO_PASSWORD: password,
      }),
      start('billing', 'billing', dataOf('billing'), ports[0]),
      startOrders('orders-1', {}, ports[1]),
      startOrders('orders-2', {}, ports[2]),
    ]);
    return { cluster, gateway, billing, orders, password, startOrders, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

/** Runs the script that Compose runs, and adds the catalog that Compose keeps in MariaDB. */
async function createDatabases(cluster: OwnedCluster, root: string) {
  const password = random();
  const statements = readFileSync(path.join(root, 'docker', 'databases.sql'), 'utf8')
    .replace(/^(--|\\).*/gm, '')
    .replace(/:'\w+'/g, `'${password}'`)
    .split(';')
    .filter((statement) => statement.trim());
  statements.push(`CREATE ROLE catalog LOGIN PASSWORD '${password}'`);
  statements.push('CREATE DATABASE catalog OWNER catalog');
  for (const statement of statements) await cluster.primary.query(statement);
  await cluster.waitUntilCaughtUp();
  return (database: string, user = database) => cluster.primary.url({ database, user, password });
}
