// Hands a statement to its lease's connection. Most go through a physical runner: the driver's own
// `QueryRunner`, which logs them and calls the subscribers. A builder's SELECT that needs no more than
// the log is sent directly, which saves that runner and its promises.

import { QueryFailedError, QueryResult, type QueryRunner } from 'typeorm';
import { currentContext } from '../context/context';
import type { Binding, Rows } from '../engines/connection';
import type { Lease } from './lease';
import type { PinnedDataSource } from './pinned-data-source';
import { recordRouting, type RoutingInfo } from './routing-info';
import type { Statement } from './session';

/** Where a statement goes, and the runner that the app holds for it. */
export interface Route {
  readonly pinned: PinnedDataSource;
  readonly lease: Lease;
  readonly binding: Binding;
  readonly runner: QueryRunner;
}

function reportRouting({ pinned: { source, snapshot }, lease }: Route): RoutingInfo {
  const routing: RoutingInfo = {
    // A shared data source has no tenant of its own.
    tenantId: (snapshot ?? currentContext()?.snapshot)?.tenant.id,
    source: source.name,
    role: lease.terms.replica ? 'replica' : 'primary',
  };
  source.reportRouting(routing);
  return routing;
}

export function physicalRunner(route: Route): QueryRunner {
  const { pinned, lease, binding, runner } = route;
  const physical = lease.connection.runner(pinned, binding);
  Object.assign(physical, { broadcaster: runner.broadcaster, data: runner.data });
  recordRouting(physical, reportRouting(route));
  return physical;
}

export function sendStatement(route: Route, statement: Statement): Promise<unknown> {
  const { pinned, lease, binding, runner } = route;
  const { sql, parameters, structured } = statement;
  const { connection } = lease;
  connection.trackState(sql, !structured);
  if (!connection.select || !Array.isArray(parameters) || needsRunner(route, statement))
    return physicalRunner(route).query(sql, parameters, structured as true);

  const routing = reportRouting(route);
  recordRouting(runner, routing);
  pinned.logger.logQuery(sql, parameters, runner);
  return connection.select(sql, parameters, binding).then(resultOf, (error: Error) => {
    recordRouting(runner, routing);
    pinned.logger.logQueryError(error, sql, parameters, runner);
    throw new QueryFailedError(sql, parameters, error);
  });
}

function needsRunner({ pinned, lease }: Route, { sql, structured }: Statement): boolean {
  if (
    !structured ||
    lease.connection.hasState ||
    pinned.source.engine.dialect.firstWord(sql) !== 'select'
  )
    return true;
  // On a busy lease, it could overtake a statement that is still in its runner.
  return lease.isBusy || pinned.subscribers.length > 0 || !!pinned.options.maxQueryExecutionTime;
}

function resultOf({ rows, rowCount }: Rows): QueryResult {
  const result = new QueryResult();
  result.raw = result.records = rows;
  if (typeof rowCount === 'number') result.affected = rowCount;
  return result;
}
