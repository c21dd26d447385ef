import { setTimeout as sleep } from 'node:timers/promises';
import { type FaultName, FAULTS, lagOf, RELEASE, ROUND } from './faults';
import type { Fault, Promotion } from './faults/fault';
import { APPS, draw } from './plan';
import type { Failure } from './protocol';
import type { Stage } from './stage';
import { type BatchRecord, type Sent, Traffic } from './traffic';

export interface Step {
  fault: FaultName;
  happened: boolean;
  promotion?: Promotion;
  /** Each app's batch after the fault had begun and before it ended. */
  meanwhile: BatchRecord[];
  failures: Failure[];
  unexcused: Failure[];
  /** Of each app, afterwards. */
  heapBytes: number[];
  uncaught: string[];
}

/** What the apps were told and what they answered. */
export interface Journal {
  /** By the operation's number. */
  operations: Sent[];
  steps: Step[];
}

/** Of the apps' logs, which are shown after a failure that no fault explains. */
const MAX_LOG_LINES = 20;
const PHASES_PER_STEP = 3;
/** The faults that the saboteur needs. The others are skipped, and so do not happen. */
const SABOTAGED: FaultName[] = [
  'both replicas lag',
  'tenants are created',
  'the primary is killed',
];

/** Runs all the operations, a third of a step's share each as its fault begins, lasts and ends. */
export async function drive(stage: Stage, progress: (line: string) => void): Promise<Journal> {
  const { plan } = stage;
  const { operations, seed, rounds } = plan;
  const traffic = new Traffic(stage);
  const stepCount = 1 + rounds * ROUND.length;
  const batchSize = Math.ceil(operations / (stepCount * PHASES_PER_STEP * APPS.length));
  let picks = 0;
  const pick = (limit: number) => draw(limit, seed, picks++, 3);
  const underLoad = (work: Promise<unknown>) =>
    Promise.all([traffic.burst(batchSize), traffic.during(work, Math.ceil(batchSize / 25))]);

  async function step(name: FaultName, withLag: boolean): Promise<Step> {
    const fault: Fault = FAULTS[name]({ stage, traffic, pick });
    const lag = withLag ? lagOf([fault.lagging ?? stage.standby], stage) : undefined;
    const active = !plan.sabotage || SABOTAGED.includes(name) ? fault : undefined;
    traffic.batches = [];
    await lag?.begin();
    await underLoad(sleep(10 + pick(40)).then(() => active?.begin()));
    const meanwhile = await traffic.burst(batchSize, active?.leftBehind);
    await underLoad(Promise.resolve(active?.end?.()));
    await lag?.end?.();
    await stage.waitForRecovery();
    const vitals = await Promise.all(stage.apps.map((app) => app.call('vitals')));
    const failures = traffic.batches.flatMap((batch) => batch.failures);
    const logs = vitals.flatMap((seen) => seen.logs);
    const unexcused = failures.filter((failure) => !fault.excuses?.(failure));
    if (unexcused.length > 0 && !plan.sabotage)
      [...new Set(logs)].slice(-MAX_LOG_LINES).forEach(progress);
    return {
      fault: name,
      happened: await fault.happened({ failures, logs }),
      promotion: active?.promotion?.(),
      meanwhile,
      failures,
      unexcused,
      heapBytes: vitals.map(({ heapBytes }) => heapBytes),
      uncaught: vitals.flatMap(({ uncaught }) => uncaught),
    };
  }

  // The release comes first, so that the same processes' heaps are measured from then on.
  const schedule: { name: FaultName; withLag: boolean }[] = [{ name: RELEASE, withLag: false }];
  for (let round = 0; round < rounds; round++) {
    const left = [...ROUND];
    while (left.length > 0) {
      const [name] = left.splice(pick(left.length), 1) as [FaultName];
      const isItsTurn = (round + ROUND.indexOf(name)) % 2 === 1;
      schedule.push({ name, withLag: isItsTurn && name !== 'both replicas lag' });
    }
  }

  const steps: Step[] = [];
  for (const { name, withLag } of schedule) {
    if (performance.now() > plan.minutes * 60_000) break;
    const done = await step(name, withLag);
    steps.push(done);
    const [surprise] = done.unexcused;
    progress(
      `${traffic.operations.length} operations: ${name}${withLag ? ' while one replica lags' : ''}, ` +
        `${done.failures.length} failed${surprise ? `; not expected: ${surprise.message}` : ''}`,
    );
  }
  return { operations: traffic.operations, steps };
}
