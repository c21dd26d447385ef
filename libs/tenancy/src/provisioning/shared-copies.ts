// Notices tenants' migrations that create the table of a `@SharedEntity()`. They were written before
// the entity was shared. Each tenant would get a copy that the app never reads.

import { captures, means, TABLE_NAME } from '../engines/sql-names';
import { describeError } from '../errors';
import type { PinnedAdminSession } from './admin-session';

function advice(table: string): string {
  return `A tenant's migration creates "${table}", the table of a @SharedEntity(). Move the statements for that table to sharedMigrations`;
}

/** One warning for each shared table that a schema tenant has a copy of. */
export async function sharedCopyWarnings(admin: PinnedAdminSession): Promise<string[]> {
  const { runner, layout, placement, pinned } = admin;
  if (placement.isolation !== 'schema') return [];
  const warnings: string[] = [];
  for (const { tableName } of layout.shared) {
    if (
      await runner.hasTable(
        pinned.driver.buildTableName(tableName, placement.schema, placement.database),
      )
    )
      warnings.push(
        `${advice(tableName)}, and drop the tenants' copies: the app does not read them.`,
      );
  }
  return warnings;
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
