import { isolationOf, tenantId } from './plan';
import { SQL } from './sql';
import type { Stage } from './stage';

/** `holder` is the tenant whose database, schema or tenant column the row was found in. */
interface Stored {
  holder: string;
  owner: number;
}

export interface StoredRows {
  entries: (Stored & { operation: number })[];
  receipts: (Stored & { operation: number })[];
  accounts: (Stored & { transactions: number })[];
}

/** Reads every tenant's rows on the primary as its superuser, whom no policy binds, and without the library. */
export async function readTable<Row>(
  { plan, login, primary, roster, moved }: Stage,
  table: string,
  column: string,
): Promise<(Stored & Row)[]> {
  const sql = SQL[plan.engine];
  const tables = [{ ...sql.locate(table, login.database), holder: 'tenant' }];
  for (let tenant = 0; tenant < roster; tenant++) {
    const [name, holder] = [`tenant_${tenantId(tenant)}`, `'${tenantId(tenant)}'`];
    const isolation = moved.get(tenant)?.isolation ?? isolationOf(tenant, plan);
    if (isolation === 'database') tables.push({ ...sql.locate(table, name), holder });
    if (isolation === 'schema') tables.push({ ...sql.locate(table, login.database, name), holder });
  }
  const found: (Stored & Row)[][] = [];
  for (const database of new Set(tables.map((at) => at.database))) {
    const select = tables
      .filter((at) => at.database === database)
      .map((at) => `SELECT ${at.holder} AS holder, owner, ${column} FROM ${at.table}`)
      .join(' UNION ALL ');
    found.push(await primary.query<Stored & Row>(select, [], { database }));
  }
  return found.flat();
}

export async function readStoredRows(stage: Stage): Promise<StoredRows> {
  return {
    entries: await readTable(stage, 'entry', 'operation'),
    receipts: await readTable(stage, 'receipt', 'operation'),
    accounts: await readTable(stage, 'account', 'transactions'),
  };
}
