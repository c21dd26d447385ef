// The messages that this instance holds in one database. It renews their claims while they wait or
// run, and writes down what became of them, many in one statement. No connection is held between.

import { randomBytes } from 'node:crypto';
import type { Failure, MessageTable } from '../../engines/outbox/message-table';
import type { Claim, Queue, StoredMessage } from '../../engines/outbox/rows';
import type { Outcome } from './delivery';
import { Loop } from '../../loop';
import type { OutboxDatabase } from './outbox-database';

const RETRY_MS = 500;
/** No hand-over takes a message whose claim is younger than the shortest `claimTimeoutMs`. */
const MAY_HAVE_MOVED_MS = 1_000;

interface Held {
  message: StoredMessage;
  readonly claimedAt: number;
  /** When the statement that last gave or renewed its claim was sent. */
  renewedAt: number;
  /** A renewal has found that the claim is gone. */
  isLost?: boolean;
  outcome?: Outcome;
  /** It had its key's turn for so long that a move may have taken it. */
  mayHaveMoved?: boolean;
}

export interface ClaimEvents {
  /** The next messages of some keys may go now. */
  unblocked(queues: Queue[]): void;
  dueIn(ms: number): void;
  /** A message with a key has ended, and is no longer this instance's here. */
  missed(message: StoredMessage, isDelivered: boolean): void;
  failed(error: unknown): void;
}

export class Claims {
  readonly terms: Claim;
  /** By the message's id. */
  readonly #held = new Map<string, Held>();
  readonly #settling: Loop;
  readonly #renewing: Loop;
  #ended: Held[] = [];
  #unsettled = 0;
  #retryAt = 0;

  constructor(
    private readonly database: OutboxDatabase,
    timeoutMs: number,
    private readonly events: ClaimEvents,
  ) {
    this.terms = { by: randomBytes(8).toString('hex'), timeoutMs };
    const onError = (error: unknown): void => {
      this.#retryAt = performance.now() + Math.min(RETRY_MS, timeoutMs / 10);
      events.failed(error);
    };
    this.#settling = new Loop(() => this.#settle(), onError);
    this.#renewing = new Loop(() => this.#renew(), onError);
  }

  get size(): number {
    return this.#held.size;
  }

  /** How many messages have ended, and the database does not know yet. */
  get unsettled(): number {
    return this.#unsettled;
  }

  /** Returns false for a message that is here already, after a claim of its own that ran out. */
  add(message: StoredMessage, renewedAt: number): boolean {
    const known = this.#held.get(message.id);
    // A failure may have been written down a moment ago, and the retry be due already.
    const isNew = !known || (known.outcome !== undefined && known.outcome !== 'delivered');
    if (isNew) this.#held.set(message.id, { message, renewedAt, claimedAt: renewedAt });
    else Object.assign(known, { message, renewedAt, isLost: false });
    return isNew;
  }

  /** Whether no other instance can have taken the message. */
  isSafe({ id }: StoredMessage): boolean {
    const held = this.#held.get(id);
    return !!held && !held.isLost && performance.now() - held.renewedAt < this.terms.timeoutMs;
  }

  end({ id }: StoredMessage, outcome: Outcome): void {
    const held = this.#held.get(id);
    if (!held || held.outcome) return;
    held.outcome = outcome;
    this.#ended.push(held);
    this.#unsettled++;
    held.mayHaveMoved =
      !!held.message.key_hash && performance.now() - held.claimedAt > MAY_HAVE_MOVED_MS;
  }

  /** Writes down the outcomes so far. */
  settle(): void {
    if (this.#ended.length > 0 && performance.now() >= this.#retryAt) this.#settling.run();
  }

  tick(): void {
    this.settle();
    const isDue = performance.now() >= this.#retryAt && this.#olderThan(1 / 3).length > 0;
    if (isDue) this.#renewing.run();
  }

  /** Resolves when all that has ended is written down, or that has failed. */
  async flush(): Promise<void> {
    if (this.#ended.length > 0) this.#settling.run();
    await Promise.all([this.#settling.idle, this.#renewing.idle]);
  }

  #olderThan(part: number): Held[] {
    const before = performance.now() - this.terms.timeoutMs * part;
    return [...this.#held.values()].filter((held) => !held.isLost && held.renewedAt < before);
  }

  async #renew(): Promise<void> {
    const due = this.#olderThan(1 / 6);
    if (due.length === 0) return;
    const startedAt = performance.now();
    const renewed = await this.database.use('brief', ({ messages }) =>
      messages.renew(messagesOf(due), this.terms),
    );
    const kept = new Set(renewed);
    for (const held of due) {
      if (kept.has(held.message.id)) held.renewedAt = startedAt;
      else held.isLost = true;
    }
  }

  async #settle(): Promise<void> {
    const batch = this.#ended;
    if (batch.length === 0) return;
    this.#ended = [];
    const late = batch.filter((held) => held.mayHaveMoved);
    let kept: string[] = [];
    try {
      await this.database.use('pooled', async ({ messages }) => {
        if (late.length > 0) kept = await messages.renew(messagesOf(late), this.terms);
        await this.#write(messages, batch);
      });
    } catch (error) {
      this.#ended = [...batch, ...this.#ended];
      throw error;
    } finally {
      for (const held of late) {
        held.mayHaveMoved = false;
        if (!kept.includes(held.message.id))
          this.events.missed(held.message, held.outcome === 'delivered');
      }
    }
    this.#unsettled -= batch.length;
    for (const held of batch)
      if (this.#held.get(held.message.id) === held) this.#held.delete(held.message.id);
  }

  async #write(table: MessageTable, batch: Held[]): Promise<void> {
    const { terms, events } = this;
    const having = (wanted: Outcome) => messagesOf(batch.filter((h) => h.outcome === wanted));
    events.unblocked(await table.remove(having('delivered')));
    await table.release(having('released'), terms);
    const failures = new Map<string, { failure: Failure; messages: StoredMessage[] }>();
    for (const { outcome: failure, message } of batch) {
      if (typeof failure !== 'object') continue;
      const name = `${failure.attempts} ${failure.retryInMs} ${failure.error}`;
      if (!failures.has(name)) failures.set(name, { failure, messages: [] });
      failures.get(name)?.messages.push(message);
    }
    for (const { failure, messages } of failures.values()) {
      await table.fail(messages, terms, failure);
      if (failure.retryInMs !== undefined) events.dueIn(failure.retryInMs);
    }
  }
}

function messagesOf(held: Held[]): StoredMessage[] {
  return held.map(({ message }) => message);
}
