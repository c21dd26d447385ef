// Lets TypeORM read a schema tenant's tables as if their extensions were on the path. The server
// prints `public.citext` for a type that is not, and TypeORM would drop that column and add it anew.

import type { QueryRunner } from 'typeorm';
import type { AdminSession } from '../administration';
import { installedExtensions } from './forwarders';
import { identifier } from './quoting';

const POSTGIS_VIEW = /(?<=FROM )"(?:geometry|geography)_columns"/;

export function hideExtensionSchemas(admin: AdminSession): void {
  const { runner, placement } = admin;
  if (placement.isolation !== 'schema') return;
  // This runner belongs to the admin session alone, and ends with it.
  const query = runner.query.bind(runner);
  const adapted: QueryRunner['query'] = async (
    text: string,
    values?: unknown[],
    structured?: true,
  ) => {
    const postgis =
      POSTGIS_VIEW.test(text) &&
      (await installedExtensions(admin)).find(({ name }) => name === 'postgis');
    const sent = postgis
      ? text.replace(POSTGIS_VIEW, (view) => `${identifier(postgis.schema)}.${view}`)
      : text;
    const result: unknown = await query(sent, values, structured as true);
    if (text.includes('AS "regtype"') && Array.isArray(result)) result.forEach(dropSchemaOfType);
    return result as never;
  };
  runner.query = adapted;
}

function dropSchemaOfType(column: Record<string, unknown>): void {
  for (const key of ['regtype', 'format_type']) {
    const type = column[key];
    if (typeof type === 'string') column[key] = type.replace(/^(?:"[^"]+"|[\w$]+)\./, '');
  }
}
