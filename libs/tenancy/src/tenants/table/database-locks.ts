// Advisory locks across processes, for changing a tenant and for migrating the tenant table. A lock
// ends with its connection, so a crash frees it. A waiter holds no connection between tries, and
// holders get only a share of the pool, which leaves connections for their work.

import { setTimeout as sleep } from 'node:timers/promises';
import type { QueryRunner } from 'typeorm';
import { TenancyError } from '../../errors';
import type { Query, RegistryDatabase } from './registry-database';

const RETRY_MS = 50;
const KEEP_ALIVE_MS = 15_000;

export class DatabaseLocks {
  readonly #database: RegistryDatabase;
  readonly #maxHeld: number;
  readonly #timeoutMs: number;
  /** The names that this process holds or is trying. */
  readonly #claimed = new Set<string>();

  constructor(database: RegistryDatabase, timeoutMs: number) {
    this.#database = database;
    this.#maxHeld = Math.max(1, Math.floor((database.poolSize - 1) / 2));
    this.#timeoutMs = timeoutMs;
  }

  /**
   * Runs `work` under the lock `name`, which also appears in errors. `query` uses the lock's
   * connection.
   */
  async run<T>(name: string, work: (query: Query) => Promise<T>): Promise<T> {
    const deadline = performance.now() + this.#timeoutMs;
    do {
      if (!this.#claimed.has(name) && this.#claimed.size < this.#maxHeld) {
        this.#claimed.add(name);
        try {
          const done = await this.#attempt(name, work);
          if (done) return done.result;
        } finally {
          this.#claimed.delete(name);
        }
      }
      await sleep(RETRY_MS * (0.5 + Math.random()));
    } while (performance.now() < deadline);
    throw new TenancyError(
      'POOL_EXHAUSTED',
      `The lock for ${name} was not free within ${this.#timeoutMs} ms: other work holds it, or ` +
        `all ${this.#maxHeld} locks of this process are in use. Try again, or raise lockTimeoutMs.`,
    );
  }

  async #attempt<T>(name: string, work: (query: Query) => Promise<T>) {
    const database = this.#database;
    const runner = await database.connect();
    const query = database.queryOn(runner);
    let keepAlive: NodeJS.Timeout | undefined;
    try {
      if (database.dialect.isPostgres) await database.begin(runner);
      if (!(await isHeld(query, database.dialect.tryLock(name)))) return undefined;
      // Servers and proxies close a connection that is silent for long.
      keepAlive = setInterval(() => void query('SELECT 1').catch(() => undefined), KEEP_ALIVE_MS);
      const result = await work(query);
      await this.#unlock(name, runner);
      return { result };
    } finally {
      clearInterval(keepAlive);
      await database.release(runner, database.dialect.unlock?.(name));
    }
  }

  /**
   * Releases the lock. Throws if it was lost, since the work may then have overlapped another's.
   */
  async #unlock(name: string, runner: QueryRunner): Promise<void> {
    const database = this.#database;
    const unlock = database.dialect.unlock?.(name);
    let cause: unknown;
    try {
      if (!unlock) return await database.bounded(() => runner.commitTransaction());
      if (await isHeld(database.queryOn(runner), unlock)) return;
    } catch (error) {
      cause = error;
    }
    throw new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      `The lock for ${name} was lost with its connection while the work ran. Run it again.`,
      { cause },
    );
  }
}

async function isHeld(query: Query, sql: string): Promise<boolean> {
  const [row] = await query<{ held: unknown }>(sql);
  return Number(row?.held) === 1;
}
