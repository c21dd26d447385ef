import { waitFor } from '../../scripts/servers';
import { OTHER_CLIENTS } from './faults';
import type { Stage } from './stage';

const sum = (numbers: number[]) => numbers.reduce((total, number) => total + number, 0);

async function whileOpen({ apps, servers }: Stage): Promise<string[]> {
  const problems: string[] = [];
  const stats = await Promise.all(apps.map((app) => app.call('stats')));
  for (const { pools, servers: budgets } of stats) {
    for (const { source, role, database, open, idle, waiting } of pools) {
      const listening = source === 'registry' ? 1 : 0;
      const held = open - idle + waiting;
      if (held > listening)
        problems.push(`${held} held or awaited in a ${role} pool (${database})`);
    }
    for (const { server, open } of budgets) {
      const pooled = sum(pools.filter((pool) => pool.server === server).map((pool) => pool.open));
      if (pooled !== open) problems.push(`${open} of a budget spent on ${pooled} connections`);
    }
  }
  for (const { port, query } of servers) {
    const backends = await query<{ state: string | null }>(`SELECT state FROM ${OTHER_CLIENTS}`);
    const budgets = stats.flatMap((app) => app.servers);
    const known = sum(budgets.filter((b) => b.server.endsWith(`:${port}`)).map((b) => b.open));
    if (backends.length !== known) problems.push(`${backends.length} backends, ${known} in pools`);
    if (backends.some(({ state }) => state?.includes('in transaction')))
      problems.push('a transaction is still open');
  }
  return problems;
}

async function onceClosed({ servers }: Stage): Promise<string[]> {
  const left = await Promise.all(servers.map(({ query }) => query(`SELECT FROM ${OTHER_CLIENTS}`)));
  return left.flat().length > 0 ? [`${left.flat().length} backends outlive app.close()`] : [];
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
  await Promise.all(stage.apps.map((app) => app.call('close')));
  return [...problems, ...(await lasting(() => onceClosed(stage), timeoutMs))];
}
