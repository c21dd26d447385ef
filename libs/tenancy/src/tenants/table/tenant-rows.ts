// The SQL on `tenancy_tenants`, and the mapping between its rows and records. Writes must run
// inside `writeLogged`, whose lock makes their checks for a taken id or name reliable.

import { TenancyError } from '../../errors';
import type { TenantRecord } from '../tenant';
import type { TenantFilter } from '../tenant-pages';
import type { TenantPageQuery } from '../tenant-store';
import type { Query } from './registry-database';
import { likeText, type TableDialect } from './table-dialect';
import type { StoredRecord } from './tenant-secrets';

export interface TenantRow {
  id_key: string;
  id: string;
  name: string | null;
  description: string | null;
  status: string | null;
  data_sources: string | null;
  settings: string | null;
  provisioning: string | null;
  created_at: string;
  updated_at: string;
}

const PAGE_SIZE = 200;

function conditionOf({ search, status }: TenantFilter): { sql: string; parameters: string[] } {
  // No id or name holds NUL, and PostgreSQL refuses it in a parameter.
  if (search?.includes('\0')) return { sql: '1 = 0', parameters: [] };
  const conditions = ['1 = 1'];
  const parameters: string[] = [];
  if (search) {
    conditions.push("(id_key LIKE ? ESCAPE '!' OR name_key LIKE ? ESCAPE '!')");
    const pattern = `%${likeText(search)}%`;
    parameters.push(pattern, pattern);
  }
  if (status) {
    conditions.push("COALESCE(status, 'active') = ?");
    parameters.push(status);
  }
  return { sql: conditions.join(' AND '), parameters };
}

export class TenantRows {
  readonly #query: Query;
  readonly #dialect: TableDialect;

  constructor(query: Query, dialect: TableDialect) {
    this.#query = query;
    this.#dialect = dialect;
  }

  async find(key: string, { forUpdate = false } = {}): Promise<TenantRow | undefined> {
    const [row] = await this.#select(`id_key = ?${forUpdate ? ' FOR UPDATE' : ''}`, [key]);
    return row;
  }

  async *pages(): AsyncGenerator<TenantRow[]> {
    for (let after: string | undefined = ''; after !== undefined;) {
      const rows = await this.page({ after, limit: PAGE_SIZE });
      yield rows;
      after = rows[PAGE_SIZE - 1]?.id_key;
    }
  }

  page({ after = '', offset = 0, limit, ...filter }: TenantPageQuery): Promise<TenantRow[]> {
    const { sql, parameters } = conditionOf(filter);
    const rest = `AND ${sql} ORDER BY id_key LIMIT ${Number(limit)}`;
    if (offset === 0) return this.#select(`id_key > ? ${rest}`, [after, ...parameters]);
    // The subquery skips by key alone, so the skipped rows' columns are not converted.
    const first = `SELECT id_key FROM tenancy_tenants WHERE id_key > ? AND ${sql}
      ORDER BY id_key LIMIT 1 OFFSET ${Number(offset)}`;
    return this.#select(`id_key >= (${first}) ${rest}`, [after, ...parameters, ...parameters]);
  }

  async outlines(): Promise<TenantRecord[]> {
    const rows = await this.#query<Pick<TenantRow, 'id' | 'status' | 'data_sources'>>(
      `SELECT id, status, ${this.#dialect.jsonAsText('data_sources')} AS data_sources FROM tenancy_tenants`,
    );
    return rows.map((row) => {
      const dataSources = jsonIn(row, 'data_sources') ?? undefined;
      return { id: row.id, status: row.status ?? undefined, dataSources } as TenantRecord;
    });
  }

  async count(filter: TenantFilter): Promise<number> {
    const { sql, parameters } = conditionOf(filter);
    const [row] = await this.#query<{ total: string }>(
      `SELECT COUNT(*) AS total FROM tenancy_tenants WHERE ${sql}`,
      parameters,
    );
    return Number(row?.total);
  }

  async insert(record: StoredRecord): Promise<void> {
    const columns = this.#columns(record);
    if (await this.find(columns.id_key)) {
      throw new TenancyError(
        'TENANT_EXISTS',
        `A tenant with the id "${record.id}" exists; ids ignore case. Choose another id.`,
      );
    }
    await this.#requireFreeName(columns);
    const names = Object.keys(columns);
    await this.#query(
      `INSERT INTO tenancy_tenants (${names.join(', ')}) VALUES (${names.map(() => '?').join(', ')})`,
      Object.values(columns),
    );
  }

  async replace(record: StoredRecord): Promise<void> {
    const columns = this.#columns(record);
    await this.#requireFreeName(columns);
    const assignments = Object.keys(columns).map((name) => `${name} = ?`);
    await this.#query(`UPDATE tenancy_tenants SET ${assignments.join(', ')} WHERE id_key = ?`, [
      ...Object.values(columns),
      columns.id_key,
    ]);
  }

  async delete(key: string): Promise<void> {
    await this.#query('DELETE FROM tenancy_tenants WHERE id_key = ?', [key]);
  }

  async #requireFreeName(columns: { id_key: string; id: string; name_key: string }): Promise<void> {
    const others = await this.#query(
      'SELECT 1 FROM tenancy_tenants WHERE name_key = ? AND id_key <> ?',
      [columns.name_key, columns.id_key],
    );
    if (others.length === 0) return;
    throw new TenancyError(
      'TENANT_EXISTS',
      `The name of the tenant "${columns.id}" is another tenant's; names ignore case and default ` +
        'to the id. Choose another name.',
    );
  }

  #select(condition: string, parameters: string[]): Promise<TenantRow[]> {
    const columns = [
      'id_key, id, name, description, status',
      ...['data_sources', 'settings', 'provisioning'].map(
        (name) => `${this.#dialect.jsonAsText(name)} AS ${name}`,
      ),
      ...['created_at', 'updated_at'].map((name) => `${this.#dialect.timeAsText(name)} AS ${name}`),
    ];
    return this.#query(
      `SELECT ${columns.join(', ')} FROM tenancy_tenants WHERE ${condition}`,
      parameters,
    );
  }

  #columns(record: StoredRecord) {
    const json = (value: unknown) => (value === undefined ? null : JSON.stringify(value));
    const now = new Date();
    return {
      id_key: record.id.toLowerCase(),
      id: record.id,
      name: record.name ?? null,
      name_key: (record.name ?? record.id).trim().toLowerCase(),
      description: record.description ?? null,
      status: record.status ?? null,
      data_sources: json(record.dataSources),
      settings: json(record.settings),
      provisioning: json(record.provisioning),
      created_at: this.#dialect.timeParameter(record.createdAt ?? now),
      updated_at: this.#dialect.timeParameter(record.updatedAt ?? now),
    };
  }
}

type JsonColumn = 'data_sources' | 'settings' | 'provisioning';

function jsonIn(row: Partial<TenantRow> & { id: string }, column: JsonColumn): unknown {
  try {
    return JSON.parse(row[column] ?? 'null');
  } catch {
    // The parser's message would quote the column.
    throw damagedRow(row.id, `${column} is not JSON`);
  }
}

export function storedRecordOf(row: TenantRow): StoredRecord {
  const json = (column: JsonColumn) => jsonIn(row, column);
  const fields = {
    id: row.id,
    name: row.name,
    description: row.description,
    status: row.status,
    dataSources: json('data_sources'),
    settings: json('settings'),
    provisioning: json('provisioning'),
    createdAt: new Date(row.created_at),
    updatedAt: new Date(row.updated_at),
  };
  const present = Object.entries(fields).filter(([, value]) => value !== null);
  return Object.fromEntries(present) as unknown as StoredRecord;
}

export function damagedRow(id: string, problem: string): TenancyError {
  return new TenancyError(
    'DATA_SOURCE_UNAVAILABLE',
    `The row of the tenant "${id}" in tenancy_tenants is damaged (${problem}). Repair or remove it.`,
  );
}
