import { waitFor } from '../../scripts/servers';
import { SQL } from './sql';
import type { Stage } from './stage';

const sum = (numbers: number[]) => numbers.reduce((total, number) => total + number, 0);

/** Counted at the relays where there are any, since behind PgBouncer a connection is not a backend. */
async function openConnections({ network, registry, plan }: Stage): Promise<number> {
  const direct = await registry.primary.query(SQL[plan.engine].backends);
  return direct.length + sum(network.relays.map((relay) => relay.connections));
}

async function whileOpen(stage: Stage): Promise<string[]> {
  const { apps, servers, plan } = stage;
  const problems: string[] = [];
  const stats = await Promise.all(apps.map((app) => app.call('stats')));
  for (const { pools, servers: budgets } of stats) {
    for (const { source, role, database, open, idle, waiting } of pools) {
      // The registry listens for changes, and the outbox for other instances' messages.
      const listens = source === 'registry' || role === 'monitor';
      const listening = listens && plan.engine === 'postgres' ? 1 : 0;
      const held = open - idle + waiting;
      if (held > listening)
        problems.push(`${held} held or awaited in a ${role} pool (${database})`);
    }
    for (const { server, open } of budgets) {
      const pooled = sum(pools.filter((pool) => pool.server === server).map((pool) => pool.open));
      if (pooled !== open) problems.push(`${open} of a budget spent on ${pooled} connections`);
    }
  }
  const open = await openConnections(stage);
  const known = sum(stats.flatMap((app) => app.servers).map((budget) => budget.open));
  if (open !== known) problems.push(`${open} connections, ${known} in pools`);
  for (const { name, query } of servers) {
    if ((await query(SQL[plan.engine].openTransactions)).length > 0)
      problems.push(`a transaction is still open on ${name}`);
  }
  return problems;
}

async function onceClosed(stage: Stage): Promise<string[]> {
  const left = await openConnections(stage);
  return left > 0 ? [`${left} connections outlive app.close()`] : [];
}

/** Health checks and polls borrow connections too, so only what lasts is a leak. */
async function lasting(look: () => Promise<string[]>, timeoutMs: number): Promise<string[]> {
  const deadline = performance.now() + timeoutMs;
  let problems: string[] = [];
  const settled = async () =>
    (problems = await look()).length === 0 || performance.now() > deadline;
  await waitFor('the connections to settle', settled, Infinity);
  return problems;
}

/** Closes the apps on the way. */
export async function findLeaks(stage: Stage): Promise<string[]> {
  const timeoutMs = stage.plan.sabotage ? 1_000 : 20_000;
  const problems = await lasting(() => whileOpen(stage), timeoutMs);
  await Promise.all(stage.apps.map((app) => stage.close(app)));
  return [...problems, ...(await lasting(() => onceClosed(stage), timeoutMs))];
}
