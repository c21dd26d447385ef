// Notices tenants' migrations that create the table of a `@SharedEntity()`. They were written before
// the entity was shared. Each tenant would get a copy that the app never reads.

import { captures, means, TABLE_NAME } from '../engines/sql-names';
import { describeError, TenancyError } from '../errors';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { type PinnedAdminSession, withAdminSession } from './admin-session';
import { readShape, SHARED_COPY } from './shape';

function advice(table: string): string {
  return `A tenant's migration creates "${table}", the table of a @SharedEntity(). Move the statements for that table to sharedMigrations`;
}

/** Sentences on a schema tenant's copy of a shared table. */
export function sharedCopyProblem(
  { placements, dataSource }: NamedDataSource,
  table: string,
): string {
  const { schema, database = '' } = placements.sourcePlacement;
  const home = schema ?? database;
  const shared = [home, table].map((name) => dataSource.driver.escape(name)).join('.');
  return `It has a copy of "${table}", the table of a @SharedEntity(), which the app does not read. Create the table in sharedMigrations. Then add a migration that points the tenant's foreign keys at ${shared} and drops the copy, and that does nothing where it runs in "${home}" itself.`;
}

/** Throws if a placement that a tenant is to move to has such a copy. */
export async function refuseSharedCopies(pinned: Pinned): Promise<void> {
  const { source, placement } = pinned;
  if (placement.isolation !== 'schema' || source.layout.shared.size === 0) return;
  for (const { kind, name } of (await withAdminSession(pinned, {}, readShape)).values()) {
    if (kind === SHARED_COPY)
      throw new TenancyError(
        'TENANT_INVALID',
        `The new placement is not fit. ${sharedCopyProblem(source, name)}`,
      );
  }
}

/** Adds the fix to the error of a statement that creates a shared table. */
export function withSharedTableAdvice(
  { layout, ignoresCase }: PinnedAdminSession,
  text: string,
  error: unknown,
): unknown {
  const created = captures(String.raw`\bcreate\s+table\s+${TABLE_NAME}`, text).flat();
  const entity = [...layout.shared].find(({ tableName }) =>
    created.some((name) => means(name, tableName, ignoresCase)),
  );
  if (!entity) return error;
  return new Error(`${describeError(error)}. ${advice(entity.tableName)}.`, { cause: error });
}
