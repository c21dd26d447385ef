// The transaction of one query runner, whether `save()`, `transaction()` or the app began it. The
// outbox and the query cache ask here which transactions their caller is in.

import type { QueryRunner } from 'typeorm';
import { type Context, currentContext } from '../context/context';
import type { TransactionScope } from '../context/transaction-scope';
import type { PinnedDataSource } from '../sessions/pinned-data-source';
import { isSameTenant } from '../tenants/tenant-snapshot';

/** The open transactions that the app began by hand: by request, or with none, by data source. */
const begunByHand = new WeakMap<object, Set<RunnerTransaction>>();

export class RunnerTransaction {
  /** It is `rollback` from the moment that a rollback is asked for. */
  outcome: 'commit' | 'rollback' | undefined;
  /** 1, and one more for each savepoint. */
  depth = 1;
  /** The scope that it was begun in. */
  readonly scope: TransactionScope | undefined;
  readonly #siblings: Set<RunnerTransaction> | undefined;
  #hooks: Map<unknown, () => unknown> | undefined;

  constructor(
    readonly runner: QueryRunner,
    readonly pinned: PinnedDataSource,
    isByHand: boolean,
    /** It was begun in SQL, of which TypeORM knows nothing. */
    private readonly isRaw: boolean,
  ) {
    const context = currentContext();
    this.scope = context?.transactionScope;
    if (!isByHand) return;
    const owner = context?.requestState ?? pinned.source;
    this.#siblings = (begunByHand.get(owner) ?? new Set()).add(this);
    begunByHand.set(owner, this.#siblings);
  }

  /** False already while subscribers are told of its commit. */
  get isOpen(): boolean {
    return !this.outcome && (this.isRaw || this.runner.isTransactionActive);
  }

  /** The transaction of the write that a subscriber or listener is told of, if none was opened since. */
  static ofEvent(context: Context | undefined): RunnerTransaction | undefined {
    const event = context?.event;
    const isInnermost = event && event.scope === context.transactionScope;
    return isInnermost ? (event.transaction as RunnerTransaction) : undefined;
  }

  /**
   * Those begun by hand that the caller may be in. No context follows `startTransaction()`, so they
   * are all of its request's. Where code with no context may have called, they are also its tenant's that had no context.
   */
  static byHand(context: Context | undefined, pinned: PinnedDataSource): RunnerTransaction[] {
    const state = context?.requestState;
    const loose =
      state?.authorizer || state?.isDelivery ? [] : [...(begunByHand.get(pinned.source) ?? [])];
    return [
      ...((state && begunByHand.get(state)) ?? []),
      ...loose.filter(({ pinned: { snapshot } }) =>
        snapshot ? isSameTenant(snapshot, pinned.snapshot) : !context,
      ),
    ].filter(({ isOpen }) => isOpen);
  }

  /** Of the hooks with one key, the last runs. A hook must not fail, and must do no harm after a rollback. */
  afterCommit(key: unknown, hook: () => unknown): void {
    (this.#hooks ??= new Map()).set(key, hook);
  }

  rollBack(): void {
    this.outcome = 'rollback';
    this.#siblings?.delete(this);
  }

  async committed(): Promise<void> {
    this.outcome = 'commit';
    this.#siblings?.delete(this);
    await this.runHooks();
  }

  async runHooks(): Promise<void> {
    for (const hook of this.#hooks?.values() ?? []) await hook();
  }
}
