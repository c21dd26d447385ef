// The relay's and the operator's statements on one data source's messages. Each commits by itself,
// and changes rows only by their primary key, so none waits for a transaction of the app.

import { marks, type OutboxDialect, type RelaySql } from './outbox-engine';
import {
  type Claim,
  type First,
  type MessageState,
  NEVER,
  NEW_COLUMNS,
  type Queue,
  STORED_COLUMNS,
  type StoredMessage,
  storedMessage,
} from './rows';

/** Which messages are meant. */
export interface MessageFilter {
  readonly ids?: readonly string[];
  /** Values of the tenant column. */
  readonly tenants?: readonly string[];
  /** Every tenant that has had this key. */
  readonly tenantKey?: string;
  readonly topic?: string;
  readonly states?: readonly MessageState[];
  readonly unclaimed?: boolean;
  readonly olderThanMs?: number;
  readonly afterSeq?: number;
}

export interface Failure {
  readonly error: string;
  /** How many have failed, with this one. */
  readonly attempts: number;
  /** Absent if the messages are parked. */
  readonly retryInMs: number | undefined;
}

export interface Depth {
  readonly state: MessageState;
  readonly count: number;
  readonly oldestMs: number;
}

type Keyed = Pick<StoredMessage, 'seq' | 'key_hash'>;

export const BATCH = 500;
/** A blocked message is looked at again after this, in case its turn was missed in a crash. */
const BLOCKED_MS = 300_000;
const UNCLAIM = 'claimed_by = NULL, claimed_until = 0';
const MOVED_COLUMNS = [...NEW_COLUMNS, 'state', 'attempts', 'error', 'added_at', 'due_at'] as const;

const seqsOf = (messages: readonly Keyed[]) => messages.map(({ seq }) => seq);
const hashesOf = (messages: readonly Keyed[]) => [
  ...new Set(messages.flatMap(({ key_hash }) => key_hash ?? [])),
];

export class MessageTable {
  constructor(
    private readonly sql: RelaySql,
    private readonly dialect: OutboxDialect,
    private readonly source: string,
  ) {}

  async payloadOf({ seq }: Keyed): Promise<string | undefined> {
    const text = `SELECT payload FROM ${this.dialect.messagesByKey} WHERE seq = ${seq}`;
    return (await this.sql(text)).rows[0]?.payload as string | undefined;
  }

  /** Of claimed messages, sets aside those that are not the first of their key. Resolves to the rest. */
  async keepFirsts(claimed: StoredMessage[], { by }: Claim): Promise<StoredMessage[]> {
    const hashes = hashesOf(claimed);
    if (hashes.length === 0) return claimed;
    const firsts = new Set((await this.dialect.firstOfKeys(hashes, [])).map(({ seq }) => seq));
    const isFirst = ({ key_hash, seq }: Keyed) => key_hash === null || firsts.has(seq);
    const blocked = claimed.filter((message) => !isFirst(message));
    const set = `state = 'blocked', due_at = ${this.dialect.now} + ${BLOCKED_MS}, ${UNCLAIM}`;
    await this.#update(blocked, set, 'claimed_by = ?', [by]);
    // Whoever removed a key's first message meanwhile has not seen these as blocked.
    await this.#unblockFirsts(blocked);
    return claimed.filter(isFirst);
  }

  /** Deletes messages, and lets the next of each key go. Resolves to the queues of those. */
  async remove(messages: readonly Keyed[]): Promise<Queue[]> {
    if (messages.length === 0) return [];
    // Before, in case this process dies after the delete. After, for one that was blocked between.
    await this.#unblockFirsts(messages, seqsOf(messages));
    await this.sql(
      `DELETE FROM ${this.dialect.messagesByKey} WHERE seq IN (${seqsOf(messages).join()})`,
    );
    return this.#unblockFirsts(messages);
  }

  /** Resolves to the `seq` of those that were still this instance's. */
  async renew(messages: readonly Keyed[], { by, timeoutMs }: Claim): Promise<number[]> {
    const { now, messagesByKey } = this.dialect;
    const seqs = seqsOf(messages);
    const set = `claimed_until = ${now} + ${timeoutMs}`;
    if ((await this.#update(messages, set, 'claimed_by = ?', [by])) === seqs.length) return seqs;
    const kept = `SELECT seq FROM ${messagesByKey} WHERE seq IN (${seqs.join()}) AND claimed_by = ?`;
    return (await this.sql(kept, [by])).rows.map(({ seq }) => Number(seq));
  }

  release(messages: readonly Keyed[], { by }: Claim): Promise<number> {
    return this.#update(messages, UNCLAIM, 'claimed_by = ?', [by]);
  }

  fail(messages: readonly Keyed[], { by }: Claim, failure: Failure): Promise<number> {
    const { error, attempts, retryInMs } = failure;
    const next =
      retryInMs === undefined
        ? `state = 'parked', due_at = ${NEVER}`
        : `state = 'pending', due_at = ${this.dialect.now} + ${retryInMs}`;
    const set = `${next}, attempts = ${attempts}, error = ?, ${UNCLAIM}`;
    return this.#update(messages, set, 'claimed_by = ?', [error, by]);
  }

  /** Makes messages due now, with all of their attempts. */
  retry(messages: readonly Keyed[]): Promise<number> {
    const { now } = this.dialect;
    const set = `state = 'pending', attempts = 0, due_at = ${now}, ${UNCLAIM}`;
    return this.#update(messages, set, `claimed_until <= ${now}`);
  }

  /** Stores messages under another value of the tenant column, and ends any claim on them. */
  restamp(messages: readonly Keyed[], tenant: string): Promise<number> {
    return this.#update(messages, `tenant = ?, ${UNCLAIM}`, 'TRUE', [tenant]);
  }

  /** The oldest `limit` of them. */
  async list(filter: MessageFilter, limit: number): Promise<StoredMessage[]> {
    const [where, values] = this.#where(filter);
    const text = `SELECT ${STORED_COLUMNS} FROM ${this.dialect.messages} WHERE ${where} ORDER BY seq LIMIT ${limit}`;
    return (await this.sql(text, values)).rows.map(storedMessage);
  }

  /** Any one batch of them. */
  async some(filter: MessageFilter): Promise<Keyed[]> {
    const [where, values] = this.#where(filter);
    const text = `SELECT seq, key_hash FROM ${this.dialect.messages} WHERE ${where} LIMIT ${BATCH}`;
    return (await this.sql(text, values)).rows.map(storedMessage);
  }

  /** Deletes all of them. Resolves to their number. */
  async removeAll(filter: MessageFilter): Promise<number> {
    for (let count = 0; ;) {
      const batch = await this.some(filter);
      if (batch.length === 0) return count;
      await this.remove(batch);
      count += batch.length;
    }
  }

  async depth(filter: MessageFilter): Promise<Depth[]> {
    const [where, values] = this.#where(filter);
    const { now, messages } = this.dialect;
    const text = `SELECT state, COUNT(*) AS count, ${now} - MIN(added_at) AS age FROM ${messages} WHERE ${where} GROUP BY state`;
    return (await this.sql(text, values)).rows.map(({ state, count, age }) => ({
      state: state as MessageState,
      count: Number(count),
      oldestMs: Math.max(0, Number(age)),
    }));
  }

  /**
   * Moves messages to another database, in their order and ahead of all that were added there.
   * @param stamps Their tenant column here, and there.
   */
  async moveTo(target: MessageTable, stamps: { from: string; to: string }): Promise<void> {
    const { messages, messagesByKey } = this.dialect;
    for (const epoch of [0, 1]) {
      for (let after = 0; ;) {
        const { rows } = await this.sql(
          `SELECT ${STORED_COLUMNS} FROM ${messages}
           WHERE source = ? AND tenant = ? AND epoch = ${epoch} AND seq > ${after} ORDER BY seq LIMIT ${BATCH}`,
          [this.source, stamps.from],
        );
        const batch = rows.map(storedMessage);
        if (batch.length === 0) break;
        // A long payload goes alone, so that no statement outgrows the server's packet.
        const long = batch.findIndex(({ payload }) => payload === null);
        if (long >= 0) batch.splice(Math.max(long, 1));
        for (const message of batch) {
          const payload = message.payload ?? (await this.payloadOf(message));
          Object.assign(message, { tenant: stamps.to, payload });
        }
        await target.#insertMoved(batch.filter(({ payload }) => payload));
        await this.sql(`DELETE FROM ${messagesByKey} WHERE seq IN (${seqsOf(batch).join()})`);
        after = Math.max(...seqsOf(batch));
      }
    }
  }

  async #insertMoved(batch: StoredMessage[]): Promise<void> {
    if (batch.length === 0) return;
    const columns = ['source', 'epoch', ...MOVED_COLUMNS];
    const rows = batch.map((row) => [this.source, 0, ...MOVED_COLUMNS.map((name) => row[name])]);
    await this.dialect.insertMissing(this.dialect.messages, columns, rows);
  }

  /** Resolves to the first message of each of their keys. */
  async #unblockFirsts(messages: readonly Keyed[], except: number[] = []): Promise<First[]> {
    const hashes = hashesOf(messages);
    if (hashes.length === 0) return [];
    const firsts = await this.dialect.firstOfKeys(hashes, except);
    const blocked = firsts.filter(({ state }) => state === 'blocked');
    await this.#update(blocked, "state = 'pending', due_at = 0", "state = 'blocked'");
    return firsts;
  }

  async #update(
    messages: readonly Keyed[],
    set: string,
    condition: string,
    values: unknown[] = [],
  ): Promise<number> {
    if (messages.length === 0) return 0;
    const text = `UPDATE ${this.dialect.messagesByKey} SET ${set} WHERE seq IN (${seqsOf(messages).join()}) AND ${condition}`;
    return (await this.sql(text, values)).affected;
  }

  #where(filter: MessageFilter): [string, unknown[]] {
    const { ids, tenants, tenantKey, topic, states, unclaimed, olderThanMs, afterSeq } = filter;
    const { now } = this.dialect;
    const parts: [string, ...unknown[]][] = [['source = ?', this.source]];
    if (ids) parts.push([`id IN (${marks(ids)})`, ...ids]);
    if (tenants) parts.push([`tenant IN (${marks(tenants)})`, ...tenants]);
    // "A" is the character after "@".
    if (tenantKey) parts.push(['tenant >= ? AND tenant < ?', `${tenantKey}@`, `${tenantKey}A`]);
    if (topic !== undefined) parts.push(['topic = ?', topic]);
    if (states) parts.push([`state IN (${marks(states)})`, ...states]);
    if (unclaimed) parts.push([`claimed_until <= ${now}`]);
    if (olderThanMs !== undefined) parts.push([`added_at < ${now} - ${olderThanMs}`]);
    if (afterSeq !== undefined) parts.push([`seq > ${afterSeq}`]);
    return [parts.map(([text]) => text).join(' AND '), parts.flatMap(([, ...values]) => values)];
  }
}
