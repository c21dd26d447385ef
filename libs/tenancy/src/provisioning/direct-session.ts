// Gives the library's own work one connection to an endpoint, with TypeORM's tools on top of it.

import type { QueryRunner } from 'typeorm';
import type { Sql } from '../engines/administration';
import { type DirectAccess, DirectSession } from '../sessions/direct-session';
import type { Pinned } from '../sources/named-data-source';

function sqlOn(runner: QueryRunner): Sql {
  // Bound now, so that the library's statements go past whatever watches a migration's.
  const query = runner.query.bind(runner);
  return async <Row>(text: string, parameters?: unknown[]) =>
    text === '' ? [] : ((await query(text, parameters)) as Row[]);
}

/** The primary, as the runtime role and bound to the tenant, so that its policies and its fence apply. */
export function asRuntimeRole(
  { placement }: Pinned,
  settings = placement.bindingSettings,
): DirectAccess {
  return { endpoint: placement.primary, role: 'primary', settings, fence: placement.fence };
}

/** Runs `work` on one connection to an endpoint, whatever the tenant's status and the context. */
export async function withDirectSession<T>(
  { source, placement, snapshot }: Pinned,
  access: DirectAccess,
  work: (sql: Sql, runner: QueryRunner, pinned: Pinned) => Promise<T>,
): Promise<T> {
  const pinned = source.pinTo(placement, snapshot);
  const runner = pinned.runnerFor(new DirectSession(pinned, access));
  // TypeORM's schema builder and migrations make and release runners. All get this one.
  const release = runner.release.bind(runner);
  runner.release = () => Promise.resolve();
  Object.assign(pinned, { createQueryRunner: () => runner, queryResultCache: undefined });
  try {
    await runner.connect();
    return await work(sqlOn(runner), runner, pinned);
  } finally {
    await release();
  }
}

/** Keeps the failed statements of a direct session's data source out of the app's log. */
export function withoutErrorLog(pinned: Pinned): void {
  const { logger } = pinned;
  const get = (_target: object, key: keyof typeof logger) =>
    key === 'logQueryError' ? () => undefined : logger[key].bind(logger);
  Object.assign(pinned, { logger: new Proxy({}, { get }) });
}
