// Passes each statement of a migration, or of `synchronize`, through what must see it first: the
// engine's rewriter, the guard, and row security. The library's own statements go past all three.

import pLimit from 'p-limit';
import type { QueryRunner } from 'typeorm';
import type { RowChange } from '../engines/administration';
import { keepLock, type PinnedAdminSession } from './admin-session';
import { MigrationGuard } from './migration-guard';
import { withOwnTenantId } from './seeded-rows';
import { withSharedTableAdvice } from './shared-copies';

export interface Watchers {
  readonly rows: RowChange | undefined;
  /** The statements are a tenant's migrations, and must stay in its schema. */
  readonly confined: boolean;
  /** Called before each statement. It may throw. */
  readonly check?: (text: string) => unknown;
  /** Called before each commit, with the tables protected. It may throw. */
  readonly beforeCommit?: () => Promise<void>;
}

export async function withWatchedStatements<T>(
  admin: PinnedAdminSession,
  { rows, confined, check, beforeCommit }: Watchers,
  work: () => Promise<T>,
): Promise<T> {
  const { runner, pinned, placement } = admin;
  if (!placement.isolation) return work();
  const rewriter = pinned.source.engine.administration.rewriter?.(admin);
  const guard = confined ? new MigrationGuard(admin, rewriter) : undefined;
  const query = runner.query.bind(runner);
  const commitTransaction = runner.commitTransaction.bind(runner);
  async function watch(given: string, values?: unknown[], structured?: true): Promise<never> {
    const rewritten = (await rewriter?.rewrite(given)) ?? given;
    const text = guard ? withOwnTenantId(admin, await guard.confine(rewritten)) : rewritten;
    const parameters = guard?.confineParameters(text, values) ?? values;
    await check?.(text);
    if (pinned.source.engine.dialect.controlsOf(text).includes('commit')) await keepLock(admin);
    const send = () => query(text, parameters, structured as true) as Promise<never>;
    return (rows ? rows.run(text, send) : send()).catch((error: unknown) => {
      throw guard ? withSharedTableAdvice(admin, text, error) : error;
    });
  }
  // TypeORM sends some DDL in parallel, and the watchers send statements of their own around each.
  const inTurn = pLimit(1);
  const watched: Partial<QueryRunner> = {
    query: (...statement: Parameters<typeof watch>) => inTurn(watch, ...statement),
    async commitTransaction() {
      await rows?.secure();
      // A nested transaction only releases a savepoint.
      const { transactionDepth } = runner as unknown as { transactionDepth: number };
      if (transactionDepth <= 1) {
        await beforeCommit?.();
        await keepLock(admin);
      }
      return commitTransaction();
    },
  };
  Object.assign(runner, watched);
  try {
    return await work();
  } finally {
    Object.assign(runner, { query, commitTransaction });
  }
}
