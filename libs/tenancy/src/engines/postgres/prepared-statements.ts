// Tracks which statements the server has prepared for one connection. Only a SELECT is prepared,
// and it is keyed by its search path, so tenants in different schemas never share one.

import { LRUCache } from 'lru-cache';
import { digest } from '../digest';
import { firstWord } from '../statements';

const MAX_TEXT_LENGTH = 16_384;
/**
 * Room for the library's own statements, so that those of one round trip do not evict each other.
 */
const MIN_SIZE = 8;
/** Statements expire, because they keep their parameter types after a migration alters a column. */
const MAX_AGE_MS = 60_000;

/** How to send one statement. */
export interface Preparation {
  readonly name: string;
  /** Set if the statement must be parsed: the names to close first. An unknown name is no error. */
  readonly closeFirst?: readonly string[];
}

export class PreparedStatements {
  readonly #names: LRUCache<string, string>;
  readonly #dropped: string[] = [];

  /** @param max At 0, only the library's own statements are prepared. */
  constructor(private readonly max: number) {
    this.#names = new LRUCache({
      max: Math.max(max, MIN_SIZE),
      ttl: MAX_AGE_MS,
      // Otherwise the cache starts a timer, which would keep the current tenant's context alive.
      ttlResolution: 0,
      dispose: (name) => this.#dropped.push(name),
    });
  }

  /** Whether the app's statements are prepared too, and not only the library's. */
  get takesCallers(): boolean {
    return this.max > 0;
  }

  /**
   * Says how to send a SELECT as a prepared statement. A write is never prepared: with an outdated
   * parameter type, it could truncate a value and still succeed.
   * @param path The search path. A statement keeps the types of the schema that it was parsed in.
   */
  prepare(text: string, path = ''): Preparation | undefined {
    if (text.length > MAX_TEXT_LENGTH || firstWord(text) !== 'select') return undefined;
    const key = path ? `${path}\0${text}` : text;
    const known = this.#names.get(key);
    if (known) return { name: known };
    // Name it by its content, so that behind an undetected pooler a name still means one statement.
    const name = `tenancy_${digest(key)}`;
    this.#names.set(key, name);
    return { name, closeFirst: [...this.#dropped.splice(0), name] };
  }

  /** Forgets every statement, after an error or a reset that may have dropped or outdated them. */
  forget(): void {
    this.#names.clear();
  }
}
