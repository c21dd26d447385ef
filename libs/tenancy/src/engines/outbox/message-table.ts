// The relay's and the operator's statements on one data source's messages. Each commits by itself,
// and changes rows only by their primary key, so none waits for a transaction of the app.

import { marks, type OutboxDialect, type RelaySql } from './outbox-engine';
import {
  BROUGHT,
  type Claim,
  HAS_TURN,
  type MessageRef,
  type MessageState,
  NEVER,
  NEW_COLUMNS,
  type Queue,
  REF_COLUMNS,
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

export const BATCH = 500;
/** A blocked message is looked at again after this, in case its turn was missed in a crash. */
const BLOCKED_MS = 300_000;
/** A hand-over sends its messages on once their payloads are this long together. */
const MOVED_BYTES = 512 * 1_024;
const UNCLAIM = 'claimed_by = NULL, claimed_until = 0';
const MOVED_COLUMNS = [...NEW_COLUMNS, 'state', 'attempts', 'error', 'added_at', 'due_at'] as const;

const seqsOf = (messages: readonly MessageRef[]) => messages.map(({ seq }) => seq);
const hashesOf = (messages: readonly MessageRef[]) => [
  ...new Set(messages.flatMap(({ key_hash }) => key_hash ?? [])),
];

/** A condition for exactly these messages. `seq` finds them, and `id` proves that they are the same. */
function only(messages: readonly MessageRef[]): [string, string[]] {
  const ids = messages.map(({ id }) => id);
  return [`seq IN (${seqsOf(messages).join()}) AND id IN (${marks(ids)})`, ids];
}

export class MessageTable {
  constructor(
    private readonly sql: RelaySql,
    private readonly dialect: OutboxDialect,
    private readonly source: string,
  ) {}

  async payloadOf(message: MessageRef): Promise<string | undefined> {
    const [where, ids] = only([message]);
    const text = `SELECT payload FROM ${this.dialect.messagesByKey} WHERE ${where}`;
    return (await this.sql(text, ids)).rows[0]?.payload as string | undefined;
  }

  /**
   * Of claimed messages, sets aside those that must wait for another of their key. Resolves to the rest.
   * Two claims at once may each give a key's turn. Both look after they have committed, so at least
   * one sees the other, and gives its turn back.
   */
  async keepFirsts(claimed: StoredMessage[], { by }: Claim): Promise<StoredMessage[]> {
    if (hashesOf(claimed).length === 0) return claimed;
    const withTurn = claimed.filter(({ epoch }) => epoch === HAS_TURN);
    const turns = new Map(withTurn.map(({ key_hash, seq }) => [key_hash, seq]));
    const others =
      turns.size > 0 ? await this.dialect.firstOfKeys(hashesOf(withTurn), [...turns.values()]) : [];
    for (const { key_hash, epoch } of others) if (epoch === HAS_TURN) turns.delete(key_hash);
    const mayRun = ({ key_hash, seq }: MessageRef) =>
      key_hash === null || turns.get(key_hash) === seq;
    const blocked = claimed.filter((message) => !mayRun(message));
    const set = `state = 'blocked', epoch = GREATEST(epoch, ${BROUGHT}), due_at = ${this.dialect.now} + ${BLOCKED_MS}, ${UNCLAIM}`;
    await this.#update(blocked, set, 'claimed_by = ?', [by]);
    // Whoever removed a key's first message meanwhile has not seen these as blocked.
    await this.#unblockFirsts(blocked);
    return claimed.filter(mayRun);
  }

  /** Deletes messages, and lets the next of each key go. Resolves to the queues of those. */
  async remove(messages: readonly MessageRef[]): Promise<Queue[]> {
    if (messages.length === 0) return [];
    // Before, in case this process dies after the delete. After, for one that was blocked between.
    await this.#unblockFirsts(messages, seqsOf(messages));
    await this.#delete(messages);
    return this.#unblockFirsts(messages);
  }

  /** Resolves to the ids of those that were still this instance's. */
  async renew(messages: readonly MessageRef[], { by, timeoutMs }: Claim): Promise<string[]> {
    const { now, messagesByKey } = this.dialect;
    const [where, ids] = only(messages);
    const set = `claimed_until = ${now} + ${timeoutMs}`;
    if ((await this.#update(messages, set, 'claimed_by = ?', [by])) === ids.length) return ids;
    const kept = `SELECT id FROM ${messagesByKey} WHERE ${where} AND claimed_by = ?`;
    return (await this.sql(kept, [...ids, by])).rows.map(({ id }) => String(id));
  }

  release(messages: readonly MessageRef[], { by }: Claim): Promise<number> {
    return this.#update(messages, UNCLAIM, 'claimed_by = ?', [by]);
  }

  fail(messages: readonly MessageRef[], { by }: Claim, failure: Failure): Promise<number> {
    const { error, attempts, retryInMs } = failure;
    const next =
      retryInMs === undefined
        ? `state = 'parked', due_at = ${NEVER}`
        : `state = 'pending', due_at = ${this.dialect.now} + ${retryInMs}`;
    const set = `${next}, attempts = ${attempts}, error = ?, ${UNCLAIM}`;
    return this.#update(messages, set, 'claimed_by = ?', [error, by]);
  }

  /** Makes messages due now, with all of their attempts. Resolves to their number. */
  retry(filter: MessageFilter): Promise<number> {
    const set = `state = 'pending', attempts = 0, due_at = ${this.dialect.now}, ${UNCLAIM}`;
    return this.#updateAll(filter, set, []);
  }

  /**
   * Stores messages under another value of the tenant column, and ends any claim on them.
   * @param handlerMs How long a key waits whose handler may still be running.
   */
  restamp(filter: MessageFilter, tenant: string, handlerMs: number): Promise<number> {
    const mayRun = `claimed_by IS NOT NULL AND epoch = ${HAS_TURN}`;
    const due = `due_at = CASE WHEN ${mayRun} THEN ${this.dialect.now} + ${handlerMs} ELSE due_at END`;
    return this.#updateAll(filter, `tenant = ?, ${due}, ${UNCLAIM}`, [tenant]);
  }

  /** Ends the wait of a message that a move has brought while its handler ran elsewhere. */
  async endMoved(id: string, isDelivered: boolean): Promise<void> {
    const found = await this.list({ ids: [id], states: ['pending'], unclaimed: true }, 1);
    const moved = found.filter(({ epoch }) => epoch === BROUGHT);
    if (isDelivered) await this.remove(moved);
    else await this.#update(moved, 'due_at = 0', 'TRUE');
  }

  /** The oldest `limit` of them. */
  async list(filter: MessageFilter, limit: number): Promise<StoredMessage[]> {
    const [where, values] = this.#where(filter);
    const text = `SELECT ${STORED_COLUMNS} FROM ${this.dialect.messages} WHERE ${where} ORDER BY seq LIMIT ${limit}`;
    return (await this.sql(text, values)).rows.map(storedMessage);
  }

  async hasAny(filter: MessageFilter): Promise<boolean> {
    const [where, values] = this.#where(filter);
    const text = `SELECT 1 FROM ${this.dialect.messages} WHERE ${where} LIMIT 1`;
    return (await this.sql(text, values)).rows.length > 0;
  }

  /** Deletes all of them. Resolves to their number. */
  async removeAll(filter: MessageFilter): Promise<number> {
    let count = 0;
    while (await this.hasAny(filter)) {
      for await (const batch of this.#batches(filter, REF_COLUMNS)) {
        await this.remove(batch);
        count += batch.length;
      }
    }
    return count;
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
    for await (const batch of this.#batches({ tenants: [stamps.from] }, STORED_COLUMNS)) {
      let [part, bytes] = [[] as StoredMessage[], 0];
      for (const message of batch) {
        const payload = message.payload ?? (await this.payloadOf(message));
        if (payload !== undefined) part.push({ ...message, tenant: stamps.to, payload });
        bytes += payload?.length ?? 0;
        if (part.length === 0 || (bytes < MOVED_BYTES && message !== batch.at(-1))) continue;
        await target.#insertMoved(part, stamps.to);
        await this.#delete(part);
        [part, bytes] = [[], 0];
      }
    }
  }

  /** Throws unless all are here afterwards. Some may be from an earlier attempt. */
  async #insertMoved(part: StoredMessage[], tenant: string): Promise<void> {
    const columns = ['source', 'epoch', ...MOVED_COLUMNS];
    const rows = part.map((row) => [
      this.source,
      BROUGHT,
      ...MOVED_COLUMNS.map((name) => row[name]),
    ]);
    const { affected } = await this.dialect.insertMissing(this.dialect.messages, columns, rows);
    if (affected === part.length) return;
    const found = await this.list({ ids: part.map(({ id }) => id) }, BATCH);
    if (found.filter((message) => message.tenant === tenant).length === part.length) return;
    throw new Error(
      "The new database's outbox did not take all messages, so they stay in the old one. If that table was restored, set its counter past its highest seq",
    );
  }

  /** The selected messages in their keys' order. It reads each once, whatever is done with them. */
  async *#batches(filter: MessageFilter, columns: string): AsyncGenerator<StoredMessage[]> {
    const { messages, messagesByKey } = this.dialect;
    const [where, values] = this.#where(filter);
    const ranges = await this.sql(
      `SELECT epoch, MIN(seq) AS low, MAX(seq) AS high FROM ${messages} WHERE ${where} GROUP BY epoch ORDER BY epoch`,
      values,
    );
    for (const range of ranges.rows) {
      const [epoch, high] = [Number(range.epoch), Number(range.high)];
      for (let low = Number(range.low); low <= high;) {
        // The CASE leaves only the primary key to use. By another index, each batch would sort them all.
        const { rows } = await this.sql(
          `SELECT ${columns} FROM ${messagesByKey} WHERE seq BETWEEN ${low} AND ${high}
           AND CASE WHEN epoch = ${epoch} AND ${where} THEN 1 END = 1 ORDER BY seq LIMIT ${BATCH}`,
          values,
        );
        if (rows.length === 0) break;
        const batch = rows.map(storedMessage);
        low = Math.max(...seqsOf(batch)) + 1;
        yield batch;
      }
    }
  }

  async #updateAll(filter: MessageFilter, set: string, values: unknown[]): Promise<number> {
    const [where, selected] = this.#where(filter);
    const isStillSelected = `CASE WHEN ${where} THEN 1 END = 1`;
    let count = 0;
    for await (const batch of this.#batches(filter, REF_COLUMNS))
      count += await this.#update(batch, set, isStillSelected, [...values, ...selected]);
    return count;
  }

  async #delete(messages: readonly MessageRef[]): Promise<void> {
    const [where, ids] = only(messages);
    await this.sql(`DELETE FROM ${this.dialect.messagesByKey} WHERE ${where}`, ids);
  }

  /** Resolves to the first message of each of their keys. */
  async #unblockFirsts(
    messages: readonly MessageRef[],
    except: number[] = [],
  ): Promise<MessageRef[]> {
    const hashes = hashesOf(messages);
    if (hashes.length === 0) return [];
    const firsts = await this.dialect.firstOfKeys(hashes, except);
    const blocked = firsts.filter(({ state }) => state === 'blocked');
    await this.#update(blocked, "state = 'pending', due_at = 0", "state = 'blocked'");
    return firsts;
  }

  async #update(
    messages: readonly MessageRef[],
    set: string,
    condition: string,
    values: unknown[] = [],
  ): Promise<number> {
    if (messages.length === 0) return 0;
    const [where, ids] = only(messages);
    const text = `UPDATE ${this.dialect.messagesByKey} SET ${set} WHERE ${condition} AND ${where}`;
    return (await this.sql(text, [...values, ...ids])).affected;
  }

  #where(filter: MessageFilter): [string, unknown[]] {
    const { ids, tenants, tenantKey, topic, states, unclaimed, olderThanMs } = filter;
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
    return [parts.map(([text]) => text).join(' AND '), parts.flatMap(([, ...values]) => values)];
  }
}
