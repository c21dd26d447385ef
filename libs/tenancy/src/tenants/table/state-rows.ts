// `SharedState` in the table `tenancy_state`. A change is a compare-and-set, so a process that
// freezes holds no lock. Times are the database's, so instances' clocks need not agree.

import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { TenancyError } from '../../errors';
import type { SharedState, StateChange, StateEntry, StateKind, StateQuery } from '../shared-state';
import type { Query } from './registry-database';
import { likeText, type TableDialect } from './table-dialect';

const MAX_ATTEMPTS = 100;
const MAX_PAUSE_MS = 20;
/** Another writer came first: PostgreSQL's serialization failure, and MySQL's deadlock. */
const CONFLICTS = ['40001', 'ER_LOCK_DEADLOCK'];

interface StateRow {
  id: string;
  content: string;
  age: string;
}

const newVersion = () => randomBytes(12).toString('hex');

export class StateRows implements SharedState {
  constructor(
    private readonly query: Query,
    private readonly dialect: TableDialect,
  ) {}

  async get<T>(kind: StateKind, id: string): Promise<StateEntry<T> | undefined> {
    const [entry] = await this.#select<T>('id = ?', [kind, id]);
    return entry;
  }

  list<T>(kind: StateKind, { prefix = '', after, limit }: StateQuery): Promise<StateEntry<T>[]> {
    const order = after === undefined ? 'DESC' : 'ASC';
    return this.#select(
      `id LIKE ? ESCAPE '!' AND id > ? ORDER BY id ${order} LIMIT ${Number(limit)}`,
      [kind, `${likeText(prefix)}%`, after ?? ''],
    );
  }

  async set(kind: StateKind, id: string, value: object, keepMs?: number): Promise<void> {
    const upsert = this.dialect.replacing('kind, id', [
      'content',
      'version',
      'written_at',
      'expires_at',
    ]);
    const parameters = [kind, id, JSON.stringify(value), newVersion()];
    await this.query(`INSERT INTO ${this.#newRow(keepMs)} ${upsert}`, parameters);
  }

  async change<T extends object>(kind: StateKind, id: string, change: StateChange<T>) {
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const [row] = await this.query<{
        content: string | null;
        version: string | null;
        clock: string;
      }>(
        `SELECT content, version, ${this.dialect.nowMs} AS clock FROM (SELECT 1 AS one) one
         LEFT JOIN tenancy_state ON kind = ? AND id = ?`,
        [kind, id],
      );
      const value = row?.content ? (JSON.parse(row.content) as T) : undefined;
      const next = change(value, Number(row?.clock));
      if (next === value || (await this.#swap(kind, id, row?.version, next))) return next;
      await sleep(Math.random() * Math.min(attempt + 1, MAX_PAUSE_MS));
    }
    throw new TenancyError(
      'POOL_EXHAUSTED',
      `Other instances kept changing the ${kind} "${id}" in tenancy_state. Try again.`,
    );
  }

  async purge(): Promise<void> {
    await this.query(`DELETE FROM tenancy_state WHERE expires_at < ${this.dialect.nowMs}`);
  }

  /** Resolves to false if the entry no longer has this version. */
  async #swap(kind: StateKind, id: string, version: string | null | undefined, next?: object) {
    const { dialect } = this;
    const written = [JSON.stringify(next), newVersion()];
    const same = 'WHERE kind = ? AND id = ? AND version = ?';
    const write = () => {
      if (!version)
        return this.query(dialect.insertIfAbsent(this.#newRow()), [kind, id, ...written]);
      if (!next) return this.query(`DELETE FROM tenancy_state ${same}`, [kind, id, version]);
      return this.query(
        `UPDATE tenancy_state SET content = ?, version = ?, written_at = ${dialect.nowMs} ${same}`,
        [...written, kind, id, version],
      );
    };
    try {
      return dialect.changedRows(await write()) > 0;
    } catch (error) {
      const { code = '' } = ((error as Error).cause ?? {}) as NodeJS.ErrnoException;
      if (CONFLICTS.includes(code)) return false;
      throw error;
    }
  }

  #newRow(keepMs?: number): string {
    const { nowMs } = this.dialect;
    const expiry = keepMs === undefined ? 'NULL' : `${nowMs} + ${Number(keepMs)}`;
    return `tenancy_state (kind, id, content, version, written_at, expires_at)
      VALUES (?, ?, ?, ?, ${nowMs}, ${expiry})`;
  }

  async #select<T>(condition: string, parameters: string[]): Promise<StateEntry<T>[]> {
    const { nowMs } = this.dialect;
    const rows = await this.query<StateRow>(
      `SELECT id, content, ${nowMs} - written_at AS age FROM tenancy_state
       WHERE kind = ? AND (expires_at IS NULL OR expires_at > ${nowMs}) AND ${condition}`,
      parameters,
    );
    return rows.map(({ id, content, age }) => ({
      id,
      value: JSON.parse(content) as T,
      ageMs: Number(age),
    }));
  }
}
