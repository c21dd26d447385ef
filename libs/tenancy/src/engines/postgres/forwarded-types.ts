// Lets TypeORM read a schema tenant's tables as if their extensions were on the path. The server
// prints `public.citext` for a type that is not, and TypeORM would drop that column and add it anew.

import { adaptQueries } from '../adapt-queries';
import type { AdminSession } from '../administration';
import { installedExtensions } from './forwarders';
import { identifier } from './quoting';

const POSTGIS_VIEW = /(?<=FROM )"(?:geometry|geography)_columns"/;

export function hideExtensionSchemas(admin: AdminSession): void {
  if (admin.placement.isolation !== 'schema') return;
  adaptQueries(admin, async (text, send) => {
    const postgis =
      POSTGIS_VIEW.test(text) &&
      (await installedExtensions(admin)).find(({ name }) => name === 'postgis');
    const sent = postgis
      ? text.replace(POSTGIS_VIEW, (view) => `${identifier(postgis.schema)}.${view}`)
      : text;
    const result = await send(sent);
    if (text.includes('AS "regtype"') && Array.isArray(result)) result.forEach(dropSchemaOfType);
    return result;
  });
}

function dropSchemaOfType(column: Record<string, unknown>): void {
  for (const key of ['regtype', 'format_type']) {
    const type = column[key];
    if (typeof type === 'string') column[key] = type.replace(/^(?:"[^"]+"|[\w$]+)\./, '');
  }
}
