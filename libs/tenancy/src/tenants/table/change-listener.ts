// Keeps one PostgreSQL connection on LISTEN for `ChangeFeed`, and wakes the feed on a notification
// or a connection error. A failure here only delays changes until the next poll.

import type { EventEmitter } from 'node:events';
import type { QueryRunner } from 'typeorm';
import { CHANNEL } from './change-log';
import type { RegistryDatabase } from './registry-database';

export class ChangeListener {
  readonly #database: RegistryDatabase;
  readonly #wake: () => void;
  #current?: { runner: QueryRunner; client: EventEmitter };

  constructor(database: RegistryDatabase, wake: () => void) {
    this.#database = database;
    this.#wake = wake;
  }

  /** Connects if it is not connected. After a failure, the next call tries again. */
  async ensure(): Promise<void> {
    // TypeORM releases a runner whose connection fails.
    if (this.#current && !this.#current.runner.isReleased) return;
    await this.close();
    try {
      const runner = await this.#database.connect();
      const client = (await runner.connect()) as EventEmitter;
      this.#current = { runner, client };
      client.on('notification', this.#wake).on('error', this.#wake);
      await this.#database.queryOn(runner)(`LISTEN ${CHANNEL}`);
    } catch {
      await this.close();
    }
  }

  async close(): Promise<void> {
    if (!this.#current) return;
    const { runner, client } = this.#current;
    this.#current = undefined;
    await this.#database.release(runner, `UNLISTEN ${CHANNEL}`);
    client.off('notification', this.#wake).off('error', this.#wake);
  }
}
