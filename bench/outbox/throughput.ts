import pLimit from 'p-limit';
import { DataSource } from 'typeorm';
import type { Cluster } from '../../scripts/servers';
import { Payment } from '../app/tenant-entities';
import { median, withSpread } from '../harness/figures';
import { type Handle, newSetting, openInstance, type Placed, placed, TOPIC } from './app';

const ROUNDS = 5;
const TENANTS = 20;
const BATCH = 100;

export interface Workload {
  messages: number;
  handle: Handle;
  /** How many keys each tenant has. The plain loop knows none. */
  keys?: number;
  /** The plain loop calls the handler with no tenant, as an app with one tenant would. */
  bare?: boolean;
}

const nothing: Handle = () => undefined;
const insert: Handle = ({ note }, db) => db.manager.insert(Payment, { note });

export const WORKLOADS: Record<string, Workload> = {
  'an empty handler': { messages: 40_000, handle: nothing },
  'an empty handler, and the loop sets no tenant': {
    messages: 40_000,
    handle: nothing,
    bare: true,
  },
  'one insert': { messages: 8_000, handle: insert },
  'one insert, 20 messages to a key': { messages: 8_000, handle: insert, keys: 20 },
};

/** Calls `handle`, and resolves to the messages a second from the first call to the last. */
function counting({ messages, handle }: Workload) {
  let [count, startedAt] = [0, 0];
  let finish: (rate: number) => void;
  const rate = new Promise<number>((resolve) => (finish = resolve));
  const counted: Handle = async (...args) => {
    startedAt ||= performance.now();
    await handle(...args);
    if (++count === messages) finish((1_000 * messages) / (performance.now() - startedAt));
  };
  return { rate, counted };
}

async function library(cluster: Cluster, workload: Workload): Promise<number> {
  const setting = await newSetting(cluster, 'schema', TENANTS);
  const sender = await openInstance(setting);
  const { messages, keys } = workload;
  const limit = pLimit(4);
  const fill = (tenant: string) =>
    sender.transact(tenant, async () => {
      for (let n = 0; n < messages / TENANTS; n++)
        await sender.outbox.add(TOPIC, placed(n), keys ? { key: n % keys } : {});
    });
  await Promise.all(setting.tenants.map((tenant) => limit(fill, tenant)));
  await sender.close();
  const { rate, counted } = counting(workload);
  const receiver = await openInstance(setting, counted);
  return rate.finally(() => receiver.close());
}

/**
 * What a team would write on plain TypeORM: lock a batch, handle all of it at once, delete it, commit.
 * Its handlers are the same, and run as the same tenants.
 */
async function plainLoop(cluster: Cluster, workload: Workload): Promise<number> {
  const setting = await newSetting(cluster, 'schema', TENANTS);
  const app = await openInstance(setting);
  const db = new DataSource({
    type: cluster.type,
    url: setting.source.adminUrl,
  });
  await db.initialize();
  await db.query(
    'CREATE TABLE outbox (id serial PRIMARY KEY, tenant text, topic text, payload text)',
  );
  for (let done = 0; done < workload.messages; done += 1_000) {
    const row = (n: number) =>
      `('${setting.tenants[n % TENANTS]}', '${TOPIC}', '${JSON.stringify(placed(done + n))}')`;
    const rows = Array.from({ length: 1_000 }, (_, n) => row(n));
    await db.query(`INSERT INTO outbox (tenant, topic, payload) VALUES ${rows.join()}`);
  }
  await db.query(cluster.type === 'postgres' ? 'ANALYZE outbox' : 'ANALYZE TABLE outbox');
  const { rate, counted } = counting(workload);
  const call = (tenant: string, payload: Placed) =>
    workload.bare ? counted(payload, db) : app.call(tenant, counted, payload);
  for (let found = true; found;) {
    found = await db.transaction(async (manager) => {
      const rows = await manager.query<{ id: number; tenant: string; payload: string }[]>(
        `SELECT * FROM outbox ORDER BY id LIMIT ${BATCH} FOR UPDATE SKIP LOCKED`,
      );
      if (rows.length === 0) return false;
      await Promise.all(
        rows.map(({ tenant, payload }) => call(tenant, JSON.parse(payload) as Placed)),
      );
      await manager.query(`DELETE FROM outbox WHERE id IN (${rows.map(({ id }) => id).join()})`);
      return true;
    });
  }
  await Promise.all([db.destroy(), app.close()]);
  return rate;
}

/** Messages a second while a backlog is worked off: the plain loop's, the outbox's, and their ratio. */
export async function throughput(cluster: Cluster, workload: Workload): Promise<string[]> {
  const rounds: { plain: number; own: number }[] = [];
  for (let round = 0; round < ROUNDS; round++)
    rounds.push({
      plain: await plainLoop(cluster, workload),
      own: await library(cluster, workload),
    });
  return [
    median(rounds.map(({ plain }) => plain)).toFixed(0),
    median(rounds.map(({ own }) => own)).toFixed(0),
    withSpread(rounds.map(({ plain, own }) => own / plain)),
  ];
}
