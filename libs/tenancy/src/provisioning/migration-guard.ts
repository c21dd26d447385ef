// Keeps a tenant's migration inside that tenant's schema.

import { Logger } from '@nestjs/common';
import { TenancyError } from '../errors';
import type { PinnedAdminSession } from './admin-session';

const COMMENT = String.raw`--[^\n]*|/\*[^]*?\*/`;
const QUOTED_NAME = '"[^"]*"|`[^`]*`';

/**
 * TypeORM writes the schema that it generated a migration against into it, as in `CREATE TYPE
 * "public"."status_enum"`. Such a quoted name is replaced by the tenant's own. An unquoted one may
 * be meant, so it is refused. Returns a function that ends the guard.
 */
export function confineMigrations({ runner, pinned, layout }: PinnedAdminSession): () => void {
  const { source, placement, driver } = pinned;
  const { sourcePlacement } = source.placements;
  const ownName = placement.schema ?? placement.database;
  const foreign = new Set(source.engine.naming.foreignQualifiers(placement, sourcePlacement));
  const names = [...foreign].filter((name) => name && name !== ownName) as string[];
  if (!ownName || !placement.isolation || names.length === 0) return () => undefined;

  // A database may have the name of a table, and then `orders.id` is a column.
  const columnNames = new Set(
    layout.dataSource.entityMetadatas
      .filter(({ tableName }) => names.includes(tableName))
      .flatMap(({ columns }) => columns.map(({ databaseName }) => databaseName)),
  );
  const sharedNames = new Set(
    [...layout.shared].flatMap(({ tableName, columns }) => [
      tableName,
      ...columns.map(
        ({ enumName, databaseName }) =>
          enumName ?? `${tableName}_${databaseName.toLowerCase()}_enum`,
      ),
    ]),
  );
  const name = `(?:${names.map((each) => each.replace(/\W/g, '\\$&')).join('|')})`;
  const text = source.engine.stringLiteral;
  const qualified = new RegExp(
    `${text}|${COMMENT}|(?<![\\w$."\`])(["\`]${name}["\`]|${name})\\s*\\.\\s*(${QUOTED_NAME}|[\\w$]+)|${QUOTED_NAME}`,
    'gi',
  );
  let redirected: string | undefined;
  const redirect = (match: string, qualifier?: string, object = ''): string => {
    const bare = object.replace(/["`]/g, '');
    if (!qualifier || sharedNames.has(bare) || columnNames.has(bare)) return match;
    if (!/^["`]/.test(qualifier)) {
      throw new TenancyError(
        'ISOLATION_UNSAFE',
        `A tenant's migration names ${match}, which is outside the tenant's schema. Leave "${qualifier}." out, or move the statement to sharedMigrations.`,
      );
    }
    redirected = qualifier;
    return `${driver.escape(ownName)}.${object}`;
  };
  const query = runner.query.bind(runner);
  Object.assign(runner, {
    query: async (sql: string, parameters?: unknown[], structured?: true): Promise<unknown> =>
      await query(sql.replace(qualified, redirect), parameters, structured as true),
  });
  return () => {
    Object.assign(runner, { query });
    if (!redirected || warned.has(source)) return;
    warned.add(source);
    new Logger('Tenancy').warn(
      `Migrations of "${source.name}" name ${redirected}; each tenant's own schema is used in its place.`,
    );
  };
}

const warned = new WeakSet<object>();
