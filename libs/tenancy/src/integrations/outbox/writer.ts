// Adds a row to the outbox or the inbox, in the transaction that surrounds the caller. The row goes
// through the tenant's own session, so it commits, rolls back and follows a move as its data does.

import type { EntityManager, QueryResult, QueryRunner } from 'typeorm';
import { type Context, currentContext, DEFAULT_SOURCE } from '../../context/context';
import type { DriverStatement, InsertTarget } from '../../engines/outbox/outbox-engine';
import { TenancyError } from '../../errors';
import type { Runtime } from '../../module/runtime';
import type { ResolvedPlacement } from '../../placement/placements';
import { isMissingDatabase } from '../../provisioning/admin-session';
import { followSearchPath } from '../../provisioning/search-paths';
import type { LeaseTerms } from '../../sessions/lease';
import type { Statement } from '../../sessions/session';
import type { Pinned } from '../../sources/named-data-source';
import { isSameTenant, type TenantSnapshot } from '../../tenants/tenant-snapshot';
import type { RoutedQueryRunner } from '../../typeorm/routed-query-runner';
import { RunnerTransaction } from '../../typeorm/runner-transaction';
import { refusal } from './message-format';
import type { OutboxDatabase } from './outbox-database';
import type { OutboxDatabases } from './outbox-databases';

/** The transaction that a row is added in, or with none, its runner. */
export interface Surroundings {
  readonly runner: RoutedQueryRunner;
  readonly pinned: Pinned;
  readonly context: Context | undefined;
  /** The runner's own transaction, as it was when the caller asked. */
  readonly transaction: RunnerTransaction | undefined;
  /** Whose row it is. */
  readonly snapshot: TenantSnapshot | undefined;
}

export interface Written {
  readonly database: OutboxDatabase;
  readonly affected: number | undefined;
  /** The tenant as it was when its placement was chosen. */
  readonly snapshot: TenantSnapshot | undefined;
}

export class Writer {
  constructor(
    private readonly runtime: Runtime,
    private readonly databases: OutboxDatabases,
  ) {}

  /** Runs `work` with the runner of `manager`, or else that of the innermost transaction. */
  async within<T>(
    caller: string,
    manager: EntityManager | undefined,
    work: (surroundings: Surroundings) => Promise<T>,
  ): Promise<T> {
    const context = currentContext();
    const scope = context?.transactionScope;
    const event = manager ? undefined : RunnerTransaction.ofEvent(context);
    if (event?.outcome === 'rollback') throw ended(caller);
    const around = event?.isOpen ? event.runner : scope?.runner;
    const given = manager ? manager.queryRunner : around;
    if (given && (given.isReleased || (!manager && !given.isTransactionActive)))
      throw ended(caller);
    const source = scope?.joinable?.source ?? context?.source ?? DEFAULT_SOURCE;
    const runner =
      given ??
      (
        manager?.connection ?? this.runtime.sources.resolve(source, context).dataSource
      ).createQueryRunner();
    try {
      return await work(surroundingsOf(runner, context, caller));
    } finally {
      if (!given) await runner.release();
    }
  }

  async insert(
    { runner, pinned, transaction }: Surroundings,
    build: (target: InsertTarget, database: OutboxDatabase) => DriverStatement,
  ): Promise<Written> {
    const { source } = pinned;
    let database = await this.#prepare(pinned);
    let { snapshot } = pinned;
    const forLease = (terms: LeaseTerms): Statement => {
      const { placement } = terms;
      ({ snapshot } = terms);
      database = this.#databaseAt(pinned, placement);
      const target = { source: source.name, placement, database: database.name };
      return { ...build(target, database), structured: true };
    };
    // The insert would follow the ROLLBACK on its connection, and commit by itself.
    if (transaction?.outcome === 'rollback') throw ended('An insert into the outbox');
    const statement = { sql: 'INSERT', parameters: undefined, structured: true, forLease };
    try {
      const { affected } = (await runner.session.query(runner, statement)) as QueryResult;
      return { database, affected, snapshot };
    } catch (error) {
      database.noteFailure(error);
      throw error;
    }
  }

  /** Makes the tables, unless that is left to the set-up of a database that is not there yet. */
  async #prepare(pinned: Pinned): Promise<OutboxDatabase> {
    const { source, placement } = pinned;
    const database = this.#databaseAt(pinned, placement);
    try {
      // The fence is named after the schema, which no statement of such a tenant has needed yet.
      if (placement.isolation === 'database' && placement.followsPath)
        await followSearchPath(pinned);
      await database.migrate(placement);
    } catch (error) {
      if (!isMissingDatabase(source, error)) throw error;
      database.forgetTables();
    }
    return database;
  }

  /** A store may not have reported a tenant yet, whose database must be polled from now on. */
  #databaseAt({ source, snapshot }: Pinned, placement: ResolvedPlacement): OutboxDatabase {
    const { databases } = this;
    const database = databases.at(source, placement);
    if (databases.isKept(database)) return database;
    databases.trackSources();
    const latest = snapshot && this.runtime.registry.cached(snapshot.key);
    if (latest) databases.track(latest.key, latest);
    return databases.at(source, placement);
  }
}

function ended(caller: string): TenancyError {
  return new TenancyError(
    'TRANSACTION_CLOSED',
    `${caller} ran after its transaction had ended. Await it inside the transaction.`,
  );
}

function isInTransaction(context: Context | undefined): boolean {
  const runner = context?.transactionScope?.runner;
  const inScope = runner?.isTransactionActive === true && !runner.isReleased;
  return inScope || RunnerTransaction.ofEvent(context)?.isOpen === true;
}

/** Throws if a row would commit apart from a transaction that its caller is in, or may be in. */
export function requireJoined(
  { runner, pinned, context, transaction }: Surroundings,
  caller: string,
  hasManager: boolean,
): void {
  const scope = context?.transactionScope;
  if (!hasManager && !transaction && scope?.joinable && isInTransaction(context?.unjoined)) {
    throw new TenancyError(
      'TRANSACTION_CONFLICT',
      `${caller} ran in a @Transactional() method that cannot join the save() or dataSource.transaction() that called it, and would commit apart from that. Call it outside the method, or pass that transaction's { manager }. For a message that is no part of it, use propagation 'requiresNew'.`,
    );
  }
  const event = RunnerTransaction.ofEvent(context);
  const inEvent = event?.isOpen === true;
  const byHand = RunnerTransaction.byHand(context, pinned).filter((each) => each !== transaction);
  const isApart =
    transaction?.isOpen || runner.isTransactionActive
      ? !hasManager && !inEvent && byHand.some((each) => each.scope === scope)
      : inEvent || byHand.length > 0 || scope?.runner?.isTransactionActive;
  if (!isApart) return;
  throw new TenancyError(
    'TRANSACTION_CONFLICT',
    `${caller} would commit apart from a transaction that is open on a query runner. Pass that transaction's manager, as { manager: runner.manager }. For a message that is no part of it, call it in a dataSource.transaction() of its own.`,
  );
}

function surroundingsOf(
  runner: QueryRunner,
  context: Context | undefined,
  caller: string,
): Surroundings {
  const pinned = (runner as Partial<RoutedQueryRunner>).pinned as Pinned | undefined;
  if (!pinned) throw refusal(caller, "the manager must be one of TenancyModule's data sources");
  const [own, current] = [pinned.snapshot, context?.snapshot];
  if (own && current && !isSameTenant(own, current)) {
    throw new TenancyError(
      'TRANSACTION_CONFLICT',
      `${caller} ran for the tenant "${current.key}" on a connection of "${own.key}". Give it a transaction of its own.`,
    );
  }
  const { transaction } = runner as RoutedQueryRunner;
  return {
    runner: runner as RoutedQueryRunner,
    pinned,
    context,
    transaction,
    snapshot: own ?? current,
  };
}
