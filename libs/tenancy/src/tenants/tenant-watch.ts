// Ends long-lived work, such as a socket or a stream, when its tenant is suspended or removed. Each
// watcher is ended at most once, and never because the store is down.

import { hasCode, type TenancyError, type TenancyErrorCode } from '../errors';

const POLL_INTERVAL_MS = 1_000;
/** Long enough for a handler that suspends its own tenant to send its answer. */
const GRACE_MS = 1_000;

export interface Watcher {
  /** Throws, or rejects, once the tenant may no longer be served. */
  check(): unknown;
  end(reason: TenancyError): void;
  /** The error codes that call `end` only if they still apply after `GRACE_MS`. */
  readonly delayedCodes: readonly TenancyErrorCode[];
}

export class TenantWatch {
  readonly #byKey = new Map<string, Set<Watcher>>();
  readonly #inGrace = new WeakSet<Watcher>();
  #timer: NodeJS.Timeout | undefined;

  /** @param detach Runs work outside the caller's context. */
  constructor(private readonly detach: <T>(work: () => T) => T) {}

  /** Returns a function that stops the watch. `end` is never called before this returns. */
  add(key: string, watcher: Watcher): () => void {
    this.#byKey.set(key, (this.#byKey.get(key) ?? new Set<Watcher>()).add(watcher));
    // Poll, because a store that reports no changes is only asked again by a new look-up.
    this.#timer ??= this.detach(() => setInterval(() => this.check(), POLL_INTERVAL_MS).unref());
    this.#check(key, watcher);
    return () => void this.#remove(key, watcher);
  }

  /** Checks one tenant's watchers, or all. */
  check(key?: string): void {
    if (this.#byKey.size === 0) this.#timer = void clearInterval(this.#timer);
    for (const each of key === undefined ? this.#byKey.keys() : [key]) {
      for (const watcher of this.#byKey.get(each) ?? []) this.#check(each, watcher);
    }
  }

  close(): void {
    this.#byKey.clear();
    this.check();
  }

  #check(key: string, watcher: Watcher, graceIsOver = false): void {
    const onError = (error: unknown): void => {
      // A store that is down ends nothing.
      if (!hasCode(error, 'TENANT_SUSPENDED', 'TENANT_UNKNOWN')) return;
      if (!graceIsOver && watcher.delayedCodes.includes(error.code)) this.#checkLater(key, watcher);
      else if (this.#remove(key, watcher)) watcher.end(error);
    };
    try {
      const checked = watcher.check();
      if (checked instanceof Promise) checked.catch(onError);
    } catch (error) {
      queueMicrotask(() => onError(error));
    }
  }

  #checkLater(key: string, watcher: Watcher): void {
    if (this.#inGrace.has(watcher)) return;
    this.#inGrace.add(watcher);
    setTimeout(() => {
      this.#inGrace.delete(watcher);
      this.#check(key, watcher, true);
    }, GRACE_MS).unref();
  }

  #remove(key: string, watcher: Watcher): boolean {
    const watchers = this.#byKey.get(key);
    const removed = watchers?.delete(watcher) === true;
    if (watchers?.size === 0) this.#byKey.delete(key);
    return removed;
  }
}
