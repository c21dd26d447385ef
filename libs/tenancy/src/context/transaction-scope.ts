// What the context knows of an open transaction or savepoint, whether `@Transactional` or
// `dataSource.transaction()` opened it. A hook runs at most once, and only for a known outcome.

import type { QueryRunner } from 'typeorm';
import { TenancyError } from '../errors';

/** `unknown`: the connection was lost during COMMIT. */
export type TransactionOutcome = 'commit' | 'rollback' | 'unknown';

/** A hook that logs its own failure, and so never rejects. */
type Hook = () => Promise<void>;

/** The part of a `Transaction` that the layers below sessions/ read. */
export interface JoinableTransaction {
  /** The name of its data source. */
  readonly source: string;
  readonly readOnly: boolean;
  readonly closed: boolean;
}

export class TransactionScope {
  readonly #hooks: { on: TransactionOutcome; hook: Hook }[] = [];
  #outcome: TransactionOutcome | undefined;

  /**
   * @param joinable The transaction that injected repositories join here. As in TypeORM, that is
   *   never one of `dataSource.transaction()`, which passes on the one around it.
   * @param parent For a savepoint, the scope that it is part of.
   * @param runner The one that has the transaction, if `dataSource.transaction()` opened it.
   */
  constructor(
    readonly joinable: JoinableTransaction | undefined,
    private readonly parent?: TransactionScope,
    readonly runner?: QueryRunner,
  ) {}

  /**
   * The scope of a savepoint in a transaction that the app began by hand. Nothing tells it that
   * transaction's end, so hooks act as they do outside one.
   */
  static withoutHooks(runner: QueryRunner): TransactionScope {
    const scope = new TransactionScope(undefined, undefined, runner);
    scope.#outcome = 'commit';
    return scope;
  }

  /** Whether a hook that is added now waits for the end of the transaction. */
  get defersHooks(): boolean {
    return this.#outcome === undefined;
  }

  /** A hook that is added after the end runs at once, if it is for that outcome. */
  addHook(on: TransactionOutcome, hook: Hook): void {
    if (this.#outcome === undefined) this.#hooks.push({ on, hook });
    else if (this.#outcome === 'commit' && this.parent) this.parent.addHook(on, hook);
    else if (this.#outcome === on) void hook();
  }

  /** Runs the hooks for `outcome`, in order. */
  async end(outcome: TransactionOutcome): Promise<void> {
    this.#outcome = outcome;
    for (const { on, hook } of this.#hooks.splice(0)) {
      // A released savepoint can still roll back with its parent.
      if (outcome === 'commit' && this.parent) this.parent.addHook(on, hook);
      else if (on === outcome) await hook();
    }
  }
}

/** What a COMMIT that threw has done. */
export function outcomeOfFailedCommit(error: unknown): TransactionOutcome {
  return error instanceof TenancyError && error.outcomeUnknown ? 'unknown' : 'rollback';
}
