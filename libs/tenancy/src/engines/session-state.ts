// Decides whether statements may have left state in a database session that their text does not show,
// such as a trigger's temporary table or the last insert id. Only a query builder's SELECT that calls
// no unknown function and reads no view is known to leave none.

import { performance } from 'node:perf_hooks';
import { type Dialect } from './dialect';

/** So many different statements are kept to be judged later. More count as having left state. */
const MAX_STATEMENTS = 32;
const CATALOG_MS = 1_000;
/** A large catalog is asked less often, so that it takes at most this share of the time. */
const CATALOG_SHARE = 1 / 200;

export class SessionState {
  #statements: string[] | 'any' = [];
  #views: readonly string[] = [];
  #viewsExpireAt = 0;

  constructor(private readonly dialect: Dialect) {}

  /** Whether no statement has run since the last reset. */
  get isFresh(): boolean {
    return this.#statements !== 'any' && this.#statements.length === 0;
  }

  get knowsViews(): boolean {
    return performance.now() < this.#viewsExpireAt;
  }

  /** Whether the text of a statement since the last reset writes, or may call a routine. */
  get ranCode(): boolean {
    const statements = this.#statements;
    return statements === 'any' || statements.some((sql) => this.dialect.mayWrite(sql, true));
  }

  /** Whether a statement since the last reset has the name of a view. */
  get readView(): boolean {
    const statements = this.#statements;
    if (statements === 'any') return true;
    if (this.#views.length === 0) return false;
    const text = statements.join().toLowerCase();
    return this.#views.some((name) => text.includes(name));
  }

  /** Statements are judged only when the tenant changes, which on many connections is never. */
  note(sql: string, raw: boolean): void {
    const statements = this.#statements;
    if (statements === 'any') return;
    if (raw || statements.length === MAX_STATEMENTS) this.#statements = 'any';
    else if (!statements.includes(sql)) statements.push(sql);
  }

  /**
   * @param names The relations that can run a routine when they are read.
   * @param tookMs How long the catalog took to say so.
   */
  learnViews(names: readonly string[], tookMs: number): void {
    this.#views = names.map((name) => name.toLowerCase());
    this.#viewsExpireAt = performance.now() + Math.max(CATALOG_MS, tookMs / CATALOG_SHARE);
  }

  forgetViews(): void {
    this.#viewsExpireAt = 0;
  }

  clear(): void {
    this.#statements = [];
  }
}
