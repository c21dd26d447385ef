// Works out the SQL from a placement's tables to the entities, with TypeORM's schema builder. It
// changes nothing, and the library's own objects never show in it.

import { parameterColumns, QUOTED_NAME } from '../engines/sql-names';
import type { Pinned } from '../sources/named-data-source';
import type { SchemaLog } from '../typeorm/schema-log';
import { limitedTo, withAdminSession } from './admin-session';

/** The SQL of a migration. */
export interface MigrationDiff {
  /** The statements from the tables to the entities, in the order in which they run. */
  up: string[];
  /** The statements that undo those, in the order in which they run. */
  down: string[];
}

type Query = SchemaLog['upQueries'][number];

/** TypeORM's own log, of the tenants' tables or of the `@SharedEntity()` ones. */
export function schemaLog(
  pinned: Pinned,
  { sharedOnly }: { sharedOnly: boolean },
): Promise<SchemaLog> {
  const { isolated, layout } = pinned.source;
  return withAdminSession(pinned, {}, (admin) => {
    const own = limitedTo(admin, (entity) => !isolated || layout.shared.has(entity) === sharedOnly);
    return own.driver.createSchemaBuilder().log();
  });
}

/** One statement as text that runs in any placement. */
function portable({ query, parameters = [] }: Query, pinned: Pinned): string {
  const { source, placement, driver } = pinned;
  const { dialect, administration } = source.engine;
  const own = placement.schema ?? placement.database ?? '';
  const shared = [...source.layout.shared].map(({ tableName }) => driver.escape(tableName));
  const qualifier = `${driver.escape(own)}.`;
  // TypeORM records views and generated columns in a table, under their schema and database.
  const columns = parameterColumns(query);
  let next = 0;
  const pattern = String.raw`('')|(?:${QUOTED_NAME})\.?|(\$\d+|\?)`;
  return dialect.code(query).replace(pattern, ([match = '', text, parameter], at) => {
    if (text) return text.startsWith(`'${qualifier}`) ? text.replace(qualifier, '') : text;
    if (parameter && parameters.length > 0) {
      const index = next++;
      const value = String(parameters[index]);
      const column = columns[index];
      const isOwn =
        (column === 'schema' && value === own) ||
        (column === 'database' && value === placement.database);
      const quoted = administration.literal?.(value) ?? `'${value.replaceAll("'", "''")}'`;
      return (isOwn && administration.currentName?.[column]) || quoted;
    }
    // TypeORM leaves the schema out beside the row tenants' tables, and a schema tenant needs it.
    const isReferenced = shared.includes(match) && query.endsWith('REFERENCES ', at);
    if (isReferenced && placement.schema && source.isolated) return qualifier + match;
    const isShared = shared.some((name) => query.startsWith(name, at + match.length));
    return match === qualifier && source.isolated && !isShared ? '' : match;
  });
}

export async function schemaDiff(
  pinned: Pinned,
  how: { sharedOnly: boolean },
): Promise<MigrationDiff> {
  const { upQueries, downQueries } = await schemaLog(pinned, how);
  return {
    up: upQueries.map((query) => portable(query, pinned)),
    down: downQueries.map((query) => portable(query, pinned)).reverse(),
  };
}
