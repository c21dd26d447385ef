import { setTimeout as sleep } from 'node:timers/promises';
import { type Fault, FAULT_NAMES, type FaultName, FAULTS, lagOf, waitForRecovery } from './faults';
import { draw, tenantOf } from './plan';
import type { Failure } from './protocol';
import type { Stage } from './stage';

export interface Step {
  fault: FaultName;
  happened: boolean;
  failures: Failure[];
  unexcused: Failure[];
  /** Of each app, afterwards. */
  heapBytes: number[];
  uncaught: string[];
}

/** What the apps were told and what they answered. */
export interface Journal {
  /** By the operation's number. */
  tenants: Uint16Array;
  outcomes: Uint8Array;
  steps: Step[];
}

const PHASES_PER_STEP = 3;

/** Runs all the operations, a third of a step's share each as its fault begins, lasts and ends. */
export async function drive(stage: Stage, progress: (line: string) => void): Promise<Journal> {
  const { plan, apps } = stage;
  const { operations, seed, rounds } = plan;
  const journal: Journal = {
    tenants: new Uint16Array(operations),
    outcomes: new Uint8Array(operations),
    steps: [],
  };
  const batchCount = rounds * FAULT_NAMES.length * PHASES_PER_STEP * apps.length;
  let batches = 0;
  let picks = 0;
  const pick = (limit: number) => draw(limit, seed, picks++, 3);
  const issued = () => Math.round((operations * batches) / batchCount);

  async function load(failures: Failure[]): Promise<void> {
    const runs = apps.map(async (app, index) => {
      const from = issued();
      batches++;
      const batch = { from, to: issued(), roster: stage.roster };
      for (let number = from; number < batch.to; number++) {
        journal.tenants[number] = tenantOf(number, seed, batch.roster);
      }
      const result = await app.call('run', batch, apps[index === 0 ? 1 : 0].port);
      journal.outcomes.set(result.outcomes, from);
      for (const failure of result.failures) failures.push(failure);
    });
    await Promise.all(runs);
  }

  async function step(name: FaultName, withLag: boolean): Promise<Step> {
    const fault: Fault = FAULTS[name](stage, pick);
    const lag = withLag ? lagOf(stage.data.replicas.slice(0, 1), stage) : undefined;
    const failures: Failure[] = [];
    // The saboteur causes only the lag. Any other fault would take its leaked connection away.
    const skipped = plan.sabotage && name !== 'both replicas lag' && name !== 'tenants are created';
    await lag?.begin();
    await Promise.all([load(failures), sleep(10 + pick(40)).then(() => skipped || fault.begin())]);
    await load(failures);
    await Promise.all([load(failures), skipped || fault.end?.()]);
    await lag?.end?.();
    await waitForRecovery(stage);
    const vitals = await Promise.all(apps.map((app) => app.call('vitals')));
    return {
      fault: name,
      happened: fault.happened({ failures, logs: vitals.flatMap(({ logs }) => logs) }),
      failures,
      unexcused: failures.filter((failure) => !fault.excuses?.(failure)),
      heapBytes: vitals.map(({ heapBytes }) => heapBytes),
      uncaught: vitals.flatMap(({ uncaught }) => uncaught),
    };
  }

  for (let round = 0; round < rounds; round++) {
    const left = [...FAULT_NAMES];
    while (left.length > 0 && performance.now() < plan.minutes * 60_000) {
      const [name] = left.splice(pick(left.length), 1) as [FaultName];
      const withLag = round % 2 === 1 && name !== 'both replicas lag';
      const done = await step(name, withLag);
      journal.steps.push(done);
      const [surprise] = done.unexcused;
      progress(
        `${issued()} operations: ${name}${withLag ? ' while one replica lags' : ''}, ` +
          `${done.failures.length} failed${surprise ? `; not expected: ${surprise.message}` : ''}`,
      );
    }
  }
  return { ...journal, outcomes: journal.outcomes.subarray(0, issued()) };
}
