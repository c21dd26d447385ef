// Small JSON values that all instances share: the runs of jobs, the progress of operations, the
// tenants that were dropped, and what each instance reports. docs/formats.md lists the kinds.

import { LRUCache } from 'lru-cache';

export type StateKind =
  'job' | 'operation' | 'cancellation' | 'dropped' | 'removed' | 'service' | 'instance' | 'console';

export interface StateEntry<T> {
  readonly id: string;
  readonly value: T;
  /** The time since its last write, on the store's clock. */
  readonly ageMs: number;
}

export interface StateQuery {
  /** Only ids that start with this. */
  prefix?: string;
  /** Only ids above this one, in ascending order. Without it, the order is descending. */
  after?: string;
  limit: number;
}

/** Gives the next value, or nothing to delete the entry. It may be called again after a conflict. */
export type StateChange<T> = (value: T | undefined, now: number) => T | undefined;

export interface SharedState {
  get<T>(kind: StateKind, id: string): Promise<StateEntry<T> | undefined>;
  list<T>(kind: StateKind, query: StateQuery): Promise<StateEntry<T>[]>;
  /** @param keepMs How long the entry is kept. Default: until it is deleted. */
  set(kind: StateKind, id: string, value: object, keepMs?: number): Promise<void>;
  /** Changes an entry atomically, and resolves to its new value. The same value is not written. */
  change<T extends object>(
    kind: StateKind,
    id: string,
    change: StateChange<T>,
  ): Promise<T | undefined>;
  /** Deletes the entries whose time is up. */
  purge(): Promise<void>;
}

const MAX_IN_MEMORY = 2_000;

/** The state of an app that has no database for it. Other instances do not see it. */
export class MemoryState implements SharedState {
  readonly #entries = new LRUCache<string, { json: string; at: number }>({ max: MAX_IN_MEMORY });

  get<T>(kind: StateKind, id: string): Promise<StateEntry<T> | undefined> {
    return Promise.resolve(this.#read(kind, id));
  }

  list<T>(kind: StateKind, { prefix = '', after, limit }: StateQuery): Promise<StateEntry<T>[]> {
    const ids = [...this.#entries.keys()]
      .filter((key) => key.startsWith(`${kind} ${prefix}`))
      .map((key) => key.slice(kind.length + 1))
      .sort();
    const ordered = after === undefined ? ids.reverse() : ids.filter((id) => id > after);
    return Promise.resolve(ordered.slice(0, limit).flatMap((id) => this.#read<T>(kind, id) ?? []));
  }

  set(kind: StateKind, id: string, value: object, keepMs?: number): Promise<void> {
    const entry = { json: JSON.stringify(value), at: Date.now() };
    this.#entries.set(`${kind} ${id}`, entry, { ttl: keepMs });
    return Promise.resolve();
  }

  async change<T extends object>(kind: StateKind, id: string, change: StateChange<T>) {
    const next = change(this.#read<T>(kind, id)?.value, Date.now());
    if (next) await this.set(kind, id, next);
    else this.#entries.delete(`${kind} ${id}`);
    return next;
  }

  purge(): Promise<void> {
    this.#entries.purgeStale();
    return Promise.resolve();
  }

  #read<T>(kind: StateKind, id: string): StateEntry<T> | undefined {
    const entry = this.#entries.get(`${kind} ${id}`);
    return entry && { id, value: JSON.parse(entry.json) as T, ageMs: Date.now() - entry.at };
  }
}
