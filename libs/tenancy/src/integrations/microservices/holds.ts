// Decides how long a held message waits: a pause that grows, and then until its tenant is back.

import { LRUCache } from 'lru-cache';
import { TENANT_HEADER } from '../../context/carrier';
import type { TenantRegistry } from '../../tenants/tenant-registry';
import { backoff } from '../../queues/delivery-rules';
import type { ParkedMessage } from './options';
import type { Hold } from './receipt';

/** Well within the 30 minutes that RabbitMQ lets a consumer keep a message. */
const MAX_HOLD_MS = 300_000;
const MAX_STREAKS = 20_000;

type Message = Pick<ParkedMessage, 'headers' | 'pattern'>;

/** The key of the tenant that a message names, unchecked. */
export function namedKey({ headers }: Message): string {
  const id = headers[TENANT_HEADER];
  return typeof id === 'string' ? id.trim().slice(0, 64).toLowerCase() : '';
}

function streakKey(message: Message): string {
  return `${namedKey(message)} ${message.pattern}`;
}

export class Holds {
  /** By tenant and pattern: the pauses since a message was last handled. */
  readonly #streaks = new LRUCache<string, { pauses: number; until: number }>({ max: MAX_STREAKS });
  /**
   * The wake-up functions of waiting messages, by tenant. The broker's prefetch, or the limit on
   * messages in memory, bounds their number.
   */
  readonly #sleepers = new Map<string, Set<() => void>>();
  #closed = false;

  constructor(
    registry: TenantRegistry,
    private readonly firstMs: number,
  ) {
    registry.changes.subscribe((key) => this.#wake(key));
  }

  get closed(): boolean {
    return this.#closed;
  }

  /**
   * @param isStillRefused Checks without a redelivery, which would count against the broker's
   * limit.
   */
  of(message: Message, reason: Error, isStillRefused: () => Promise<boolean>): Hold {
    const ready = async (): Promise<boolean> => {
      const deadline = Date.now() + MAX_HOLD_MS;
      let pauseMs = this.#nextPauseMs(message);
      do {
        await this.#sleep(namedKey(message), pauseMs);
        pauseMs = this.#delayMs(0);
      } while (!this.#closed && Date.now() < deadline && (await isStillRefused()));
      return !this.#closed;
    };
    return { reason, ready, delayMs: (pauses) => this.#delayMs(pauses) };
  }

  handled(message: Message): void {
    if (this.#streaks.size > 0) this.#streaks.delete(streakKey(message));
  }

  close(): void {
    this.#closed = true;
    this.#wake(undefined);
  }

  #delayMs(pauses: number): number {
    return Math.min(backoff(this.firstMs, pauses), MAX_HOLD_MS);
  }

  /** Messages that fail during one pause share it. */
  #nextPauseMs(message: Message): number {
    const key = streakKey(message);
    const last = this.#streaks.get(key);
    if (last && Date.now() < last.until) return this.#delayMs(last.pauses);
    const pauses = last ? last.pauses + 1 : 0;
    this.#streaks.set(key, { pauses, until: Date.now() + this.#delayMs(pauses) / 2 });
    return this.#delayMs(pauses);
  }

  /** Ends early when the tenant changes. */
  #sleep(key: string, ms: number): Promise<void> {
    if (this.#closed) return Promise.resolve();
    const sleepers = this.#sleepers.get(key) ?? new Set();
    this.#sleepers.set(key, sleepers);
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        if (sleepers.delete(wake) && sleepers.size === 0) this.#sleepers.delete(key);
        resolve();
      };
      const timer = setTimeout(wake, ms).unref();
      sleepers.add(wake);
    });
  }

  #wake(key: string | undefined): void {
    const woken = key === undefined ? this.#sleepers.values() : [this.#sleepers.get(key) ?? []];
    for (const sleepers of woken) for (const wake of sleepers) wake();
  }
}
