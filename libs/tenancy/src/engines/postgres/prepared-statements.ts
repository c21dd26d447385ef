import { LRUCache } from 'lru-cache';
import { digest } from '../digest';
import { firstWord } from '../statements';

const MAX_TEXT_LENGTH = 16_384;
/** Room for the library's own, so that a round trip's statements do not evict each other. */
const MIN_SIZE = 8;
/** A prepared statement keeps its parameters' types, whatever a migration makes of their columns. */
const MAX_AGE_MS = 60_000;

/** How to send one statement. */
export interface Preparation {
  readonly name: string;
  /** For one that must be parsed: the names to close first. Closing an unknown name is no error. */
  readonly closeFirst?: readonly string[];
}

/** Which statements the server holds parsed for one connection. */
export class PreparedStatements {
  readonly #names: LRUCache<string, string>;
  readonly #dropped: string[] = [];

  /** @param max At 0, only the library's own statements are prepared. */
  constructor(private readonly max: number) {
    this.#names = new LRUCache({
      max: Math.max(max, MIN_SIZE),
      ttl: MAX_AGE_MS,
      // Otherwise it starts a timer, in the context of the tenant at hand.
      ttlResolution: 0,
      dispose: (name) => this.#dropped.push(name),
    });
  }

  get takesCallers(): boolean {
    return this.max > 0;
  }

  /**
   * Never a write: with an outdated parameter type it would store a value cut short, and succeed.
   * @param path A statement keeps the types of the schema that it was first parsed in.
   */
  prepare(text: string, path = ''): Preparation | undefined {
    if (text.length > MAX_TEXT_LENGTH || firstWord(text) !== 'select') return undefined;
    const key = path ? `${path}\0${text}` : text;
    const known = this.#names.get(key);
    if (known) return { name: known };
    // By content: behind a pooler that hides itself, a name must not stand for another's statement.
    const name = `tenancy_${digest(key)}`;
    this.#names.set(key, name);
    return { name, closeFirst: [...this.#dropped.splice(0), name] };
  }

  /** After an error or a reset, when there is no telling what the server has, or whether it holds. */
  forget(): void {
    this.#names.clear();
  }
}
