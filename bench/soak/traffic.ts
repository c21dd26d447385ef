import { setTimeout as sleep } from 'node:timers/promises';
import { APPS, type Kind, kindOf, peerOf, type Release, tenantOf } from './plan';
import type { Failure, Order } from './protocol';
import type { Stage } from './stage';

/** An operation, as the journal keeps it. */
export interface Sent extends Order {
  app: number;
  release: Release;
  /** Bits, which are set once its batch has ended. */
  outcome: number;
}

/** A batch that has ended. Times are those of `Date.now()`. */
export interface BatchRecord {
  app: number;
  sentAt: number;
  operations: Sent[];
  failures: Failure[];
  firstWriteAt?: number;
}

const PAUSE_MS = 200;
const PROBE_INTERVAL_MS = 50;
const PROBE_TIMEOUT_MS = 60_000;

const seeded = (count: number) => Array<undefined>(count).fill(undefined);

/** Numbers the operations, hands them to the apps, and keeps what came of them. */
export class Traffic {
  /** By the operation's number. */
  readonly operations: Sent[] = [];
  /** Those that have ended since the present step began. */
  batches: BatchRecord[] = [];

  readonly #running = new Set<Promise<unknown>>();

  constructor(private readonly stage: Stage) {}

  /** Each app runs `count` operations, as fast as it can. */
  burst(count: number, leftBehind?: number): Promise<BatchRecord[]> {
    return Promise.all(APPS.map((app) => this.#send(app, seeded(count), leftBehind)));
  }

  /** Keeps each app at work until `work` is done, with a write and `count` operations at a time. */
  async during(work: Promise<unknown>, count: number): Promise<void> {
    const done = work.then(() => true);
    const keepBusy = async (app: number) => {
      while (!(await Promise.race([done, sleep(PAUSE_MS, false)])))
        await this.#send(app, ['writeThenRead', ...seeded(count)]);
    };
    await Promise.all(APPS.map(keepBusy));
  }

  /**
   * Sends an app one write after another, without waiting for its answers, as separate users would.
   * Resolves to the time of the first acknowledgement.
   */
  async firstWrite(app: number): Promise<number> {
    const deadline = performance.now() + PROBE_TIMEOUT_MS;
    const writes: Promise<unknown>[] = [];
    let first = Infinity;
    const note = ({ firstWriteAt = Infinity }: BatchRecord) =>
      (first = Math.min(first, firstWriteAt));
    while (first === Infinity) {
      if (performance.now() > deadline) throw new Error(`App ${app + 1} does not write again.`);
      writes.push(this.#send(app, ['write']).then(note));
      await sleep(PROBE_INTERVAL_MS);
    }
    await Promise.all(writes);
    return first;
  }

  /** Waits for the batches that are running now. */
  async drain(): Promise<void> {
    await Promise.all([...this.#running]);
  }

  /** @param kinds The seed decides those that are `undefined`. */
  #send(app: number, kinds: (Kind | undefined)[], leftBehind?: number): Promise<BatchRecord> {
    const { stage } = this;
    const { seed } = stage.plan;
    const orders = kinds.map((kind, index): Order => {
      const number = this.operations.length + index;
      const tenant = tenantOf(number, seed, stage.roster);
      return { number, tenant, kind: kind ?? kindOf(number, seed) };
    });
    const { release } = stage.app(app);
    const operations = orders.map((order) => ({ ...order, app, release, outcome: 0 }));
    for (const operation of operations) this.operations.push(operation);

    const sentAt = Date.now();
    const batch = { orders, peerPort: stage.app(peerOf(app)).port, leftBehind };
    const running = stage
      .app(app)
      .call('run', batch)
      .then(({ outcomes, ...result }) => {
        operations.forEach((operation, index) => (operation.outcome = outcomes[index] as number));
        const record = { ...result, app, sentAt, operations };
        this.batches.push(record);
        this.#running.delete(running);
        return record;
      });
    this.#running.add(running);
    return running;
  }
}
