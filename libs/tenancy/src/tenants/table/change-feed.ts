// Polls the change log and tells the registry which tenants have changed. A notification only
// brings the next poll forward, so no change is lost where LISTEN fails silently, as it does behind
// PgBouncer in transaction mode.

import { setTimeout as sleep } from 'node:timers/promises';
import type { LoggerService } from '@nestjs/common';
import pLimit from 'p-limit';
import { describeError } from '../../errors';
import { ChangeListener } from './change-listener';
import { changesSince, latestRevision, type LoggedChange } from './change-log';
import type { RegistryDatabase } from './registry-database';

interface ChangeFeedOptions {
  listen: boolean;
  pollIntervalMs: number;
  logger: LoggerService;
  changed: (id?: string) => void;
  /** Gets the same changes after `changed`, in order. If it rejects, they are read again. */
  announce: (changes: LoggedChange[]) => Promise<void>;
}

export class ChangeFeed {
  /** When the last read of the log began that has succeeded. */
  heardAt = 0;

  readonly #database: RegistryDatabase;
  readonly #options: ChangeFeedOptions;
  readonly #listener?: ChangeListener;
  readonly #oneRead = pLimit(1);
  #revision = 0;
  #pause = new AbortController();
  #stopped = false;
  #following?: Promise<void>;

  constructor(database: RegistryDatabase, options: ChangeFeedOptions) {
    this.#database = database;
    this.#options = options;
    // LISTEN takes one connection. A lock, and the work inside it, need two more.
    if (options.listen && database.dialect.isPostgres && database.poolSize >= 3) {
      this.#listener = new ChangeListener(database, () => this.#pause.abort());
    }
  }

  async start(): Promise<void> {
    this.heardAt = Date.now();
    this.#revision = await latestRevision(this.#database.query);
    await this.#listener?.ensure();
    this.#following = this.#follow();
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.#pause.abort();
    await this.#following;
    await this.#listener?.close();
  }

  /** Reads the log now. */
  catchUp(): Promise<void> {
    return this.#oneRead(async () => {
      const { changed, announce } = this.#options;
      const startedAt = Date.now();
      const changes = await changesSince(this.#database.query, this.#revision);
      for (const key of new Set(changes.map((change) => change.key))) changed(key);
      this.heardAt = startedAt;
      await announce(changes);
      this.#revision = changes.at(-1)?.revision ?? this.#revision;
    });
  }

  async #follow(): Promise<void> {
    const { logger, pollIntervalMs } = this.#options;
    let failing = false;
    while (!this.#stopped) {
      // Made before the read, so that a notification during it is not missed.
      this.#pause = new AbortController();
      const { signal } = this.#pause;
      try {
        await this.#listener?.ensure();
        await this.catchUp();
        failing = false;
      } catch (error) {
        // Report no change: while the table is unreachable, the app depends on its cached tenants.
        if (!failing) logger.warn(`Changes of tenants are delayed. ${describeError(error)}`);
        failing = true;
      }
      await sleep(pollIntervalMs, undefined, { signal, ref: false }).catch(() => undefined);
    }
  }
}
