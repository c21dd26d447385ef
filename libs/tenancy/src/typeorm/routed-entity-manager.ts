// The `EntityManager` behind every repository. It adds two things to TypeORM's: `transaction()`
// opens a transaction scope, and another tenant's entities are refused where no builder sees them.

import {
  EntityManager,
  type EntityTarget,
  type ObjectLiteral,
  type QueryRunner,
  type TreeRepository,
} from 'typeorm';
import { currentContext, newContext, runInContext, withoutTransaction } from '../context/context';
import {
  outcomeOfFailedCommit,
  type TransactionOutcome,
  TransactionScope,
} from '../context/transaction-scope';
import type { IsolationLevel } from '../sessions/session';
import { Transaction } from '../sessions/transaction';
import { beforePersist, entitiesIn, refuseAnyForeign, withRelated } from './entity-ownership';
import { guardTree } from './guarded-builder';
import type { Pinnable } from './pinnable';

type Work<T> = (manager: EntityManager) => Promise<T>;
type Persist = 'save' | 'remove' | 'softRemove' | 'recover';
type ByCriteria = 'update' | 'delete' | 'softDelete' | 'restore';

export class RoutedEntityManager extends EntityManager {
  /**
   * As in TypeORM, only the manager that `work` is given is in this transaction. Inside
   * `@Transactional` on the same data source, it is a savepoint of that one.
   */
  override async transaction<T>(
    levelOrWork: IsolationLevel | Work<T>,
    maybeWork?: Work<T>,
  ): Promise<T> {
    const level = typeof levelOrWork === 'string' ? levelOrWork : undefined;
    const work = typeof levelOrWork === 'function' ? levelOrWork : maybeWork;
    if (!work) return super.transaction(levelOrWork as Work<T>);
    const context = currentContext() ?? newContext();
    const pinned = this.queryRunner ? undefined : this.#routed.pinToContext();
    const outer = Transaction.in(context);
    if (pinned && outer?.covers(pinned)) {
      const joined = async () => work(pinned.createQueryRunner().manager);
      return (await outer.nested(level, context).around(context, joined)) as T;
    }
    const isSavepoint = this.queryRunner?.isTransactionActive === true;
    const runner =
      this.queryRunner ?? runInContext(withoutTransaction(context), () => this.#newRunner());
    if (isSavepoint && !outer && !context.transactionScope?.defersHooks) {
      const transactionScope = TransactionScope.withoutHooks(runner);
      return runInContext({ ...context, transactionScope }, () => super.transaction(work));
    }

    const parent = isSavepoint ? context.transactionScope : undefined;
    const transactionScope = new TransactionScope(outer, parent, runner);
    let committing = false;
    const inScope: Work<T> = async (manager) => {
      const result = await runInContext({ ...context, transactionScope }, () => work(manager));
      committing = true;
      return result;
    };
    let outcome: TransactionOutcome = 'commit';
    try {
      const args = level ? [level, inScope] : [inScope];
      // eslint-disable-next-line @typescript-eslint/unbound-method -- applied to the runner's manager
      return (await Reflect.apply(super.transaction, runner.manager, args)) as T;
    } catch (error) {
      outcome = committing ? outcomeOfFailedCommit(error) : 'rollback';
      throw error;
    } finally {
      if (!this.queryRunner) await runner.release();
      await transactionScope.end(outcome);
    }
  }

  override save(...args: unknown[]): never {
    return this.#persist('save', args) as never;
  }

  override remove(...args: unknown[]): never {
    return this.#persist('remove', args) as never;
  }

  override softRemove(...args: unknown[]): never {
    return this.#persist('softRemove', args) as never;
  }

  override recover(...args: unknown[]): never {
    return this.#persist('recover', args) as never;
  }

  override update(...args: unknown[]): never {
    return this.#byCriteria('update', args) as never;
  }

  override delete(...args: unknown[]): never {
    return this.#byCriteria('delete', args) as never;
  }

  override softDelete(...args: unknown[]): never {
    return this.#byCriteria('softDelete', args) as never;
  }

  override restore(...args: unknown[]): never {
    return this.#byCriteria('restore', args) as never;
  }

  override merge(...args: unknown[]): never {
    this.#beforeCopy('merge()', args);
    // eslint-disable-next-line @typescript-eslint/unbound-method -- applied to this
    return Reflect.apply(super.merge, this, args) as never;
  }

  override async preload(...args: unknown[]): Promise<never> {
    this.#beforeCopy('preload()', args);
    // eslint-disable-next-line @typescript-eslint/unbound-method -- applied to this
    return (await Reflect.apply(super.preload, this, args)) as never;
  }

  override getTreeRepository<Entity extends ObjectLiteral>(
    target: EntityTarget<Entity>,
  ): TreeRepository<Entity> {
    return guardTree(super.getTreeRepository(target));
  }

  /** Also ties the new entity's lazy relations to this manager's tenant, if it is pinned to one. */
  override create(...args: unknown[]): never {
    this.#beforeCopy('create()', args);
    // eslint-disable-next-line @typescript-eslint/unbound-method -- applied to this
    const created: unknown = Reflect.apply(super.create, this, args);
    const pinned = this.#routed;
    if (pinned.snapshot && !Array.isArray(created)) {
      for (const relation of pinned.getMetadata(args[0] as string).lazyRelations)
        pinned.relationLoader.enableLazyLoad(relation, created as object, this.queryRunner);
    }
    return created as never;
  }

  get #routed(): Pinnable {
    return this.connection as Pinnable;
  }

  /** TypeORM's copy of an entity has its id, and would no longer say whose it is. */
  #beforeCopy(action: string, [target, ...rows]: unknown[]): void {
    const reached = withRelated(this.#routed.getMetadata(target as string), rows.flat());
    refuseAnyForeign(this.#routed, [...reached.keys()], action);
  }

  /** TypeORM copies the plain objects in these criteria before a builder gets them. */
  async #byCriteria(action: ByCriteria, args: unknown[]): Promise<unknown> {
    refuseAnyForeign(this.#routed, entitiesIn(args[1]), `${action}()`);
    // eslint-disable-next-line @typescript-eslint/unbound-method -- applied to this
    return (await Reflect.apply(super[action], this, args)) as unknown;
  }

  /** A runner for one call, whose transaction no code outside that call is in. */
  #newRunner(): QueryRunner {
    return Object.assign(this.#routed.createQueryRunner(), { isForOneCall: true });
  }

  async #persist(action: Persist, args: unknown[]): Promise<unknown> {
    const pinned = this.#routed.tryPinToContext();
    const afterwards = pinned && beforePersist(pinned, action, args);
    const own = pinned && !this.queryRunner ? this.#newRunner() : undefined;
    try {
      // eslint-disable-next-line @typescript-eslint/unbound-method -- applied to a manager
      const result: unknown = await Reflect.apply(super[action], own?.manager ?? this, args);
      afterwards?.();
      return result;
    } finally {
      await own?.release();
    }
  }
}
