import { isolationOf, tenantId } from './plan';
import type { Stage } from './stage';

/** `holder` is the tenant whose database, schema or tenant column the row was found in. */
export interface StoredRows {
  entries: { holder: string; owner: number; operation: number }[];
  accounts: { holder: string; owner: number; transactions: number }[];
}

/** Reads the primary as its superuser, whom no policy binds, and without the library. */
export async function readStoredRows(stage: Stage): Promise<StoredRows> {
  const places = [{ database: stage.database, schema: 'public', holder: '"tenantId"' }];
  for (let tenant = 0; tenant < stage.roster; tenant++) {
    const [name, holder] = [`tenant_${tenantId(tenant)}`, `'${tenantId(tenant)}'`];
    const isolation = isolationOf(tenant, stage.plan);
    if (isolation === 'database') places.push({ database: name, schema: 'public', holder });
    if (isolation === 'schema') places.push({ database: stage.database, schema: name, holder });
  }
  async function readAll<Row>(table: string, column: string): Promise<Row[]> {
    const found: Row[][] = [];
    for (const database of new Set(places.map((place) => place.database))) {
      const sql = places
        .filter((place) => place.database === database)
        .map((at) => `SELECT ${at.holder} AS holder, owner, ${column} FROM ${at.schema}.${table}`)
        .join(' UNION ALL ');
      found.push(await stage.data.primary.query<Row>(sql, [], { database }));
    }
    return found.flat();
  }
  return {
    entries: await readAll('entry', 'operation'),
    accounts: await readAll('account', 'transactions'),
  };
}
