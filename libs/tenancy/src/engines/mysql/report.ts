// Keeps rows that are not live out of a report across tenants, on MySQL and MariaDB. The reporting
// account reads the tables themselves, so each query gets a WITH clause in which a table's name
// means only its live rows. A query is sent as it is while there is nothing to hide.

import { TenancyError } from '../../errors';
import type { CatalogReader, RowSecurity, Sql } from '../administration';
import type { ForeignKey } from '../guards';
import { holdsKeptRows } from '../library-objects';
import { describeColumns, readKeys, readViews, type View } from './catalog';
import { identifier, literal } from './quoting';
import { FENCES } from './row-fence';
import { collated } from './row-views';
import { ignoresCase } from './spelling';
import { isSame, tokensOf, withTokens } from './sql-tokens';

type Column = Awaited<ReturnType<typeof describeColumns>>[number];

function refusal(what: string): TenancyError {
  return new TenancyError(
    'ISOLATION_UNSAFE',
    `A report across tenants cannot leave a moved tenant's rows out of ${what}.`,
  );
}

async function hasFences(sql: Sql, database: string | undefined): Promise<boolean> {
  const query = 'SELECT 1 FROM information_schema.TABLES WHERE TABLE_SCHEMA = ? AND TABLE_NAME = ?';
  return (await sql(query, [database, FENCES])).length > 0;
}

class Report {
  readonly #database: string | undefined;
  readonly #keys = new Map<string, ForeignKey[]>();
  #hasFences = false;
  #shape: { columns: Column[]; views: View[]; tables: string[] } | undefined;

  constructor(
    private readonly reader: CatalogReader,
    private readonly hidden: readonly string[],
  ) {
    this.#database = reader.placement.database;
  }

  async filter(text: string): Promise<string> {
    // The first move may begin during the report.
    this.#hasFences ||= await hasFences(this.reader.sql, this.#database);
    if (!this.#hasFences && this.hidden.length === 0) return text;
    const clauses = new Map<string, string | undefined>();
    const query = await this.#redirected(text, clauses);
    const list = [...clauses].flatMap(([name, rows]) =>
      rows ? `${identifier(name)} AS (${rows})` : [],
    );
    if (list.length === 0) return text;
    const tokens = tokensOf(query);
    const [first, second] = tokens;
    const isAlone = !tokens.slice(0, -1).some(({ word }) => word === ';');
    if (!isAlone || !first || !['select', 'with', '('].includes(first.word))
      throw refusal('this text. Send one SELECT at a time');
    if (first.word !== 'with') return `WITH ${list.join(', ')} ${query}`;
    const { start, text: keyword } = second?.word === 'recursive' ? second : first;
    const end = start + keyword.length;
    return `${query.slice(0, end)} ${list.join(', ')},${query.slice(end)}`;
  }

  /** Adds the clause of each table and view that a text names, after those that it needs. */
  async #redirected(
    text: string,
    clauses: Map<string, string | undefined>,
    isView = false,
  ): Promise<string> {
    const { tables } = (this.#shape ??= await this.#readShape());
    const tableOf = (name: string | undefined) =>
      tables.find((table) => table === name || (this.reader.ignoresCase && isSame(table, name)));
    const local = (parts: readonly string[]) =>
      isSame(parts[0], this.#database) && tableOf(parts[1]) ? parts.slice(1) : parts;
    for (const { parts } of tokensOf(text)) {
      // A view's definition has its tables' full names, so any other name there is an alias.
      const table = isView && local(parts) === parts ? undefined : tableOf(local(parts)[0]);
      if (table && !clauses.has(table)) clauses.set(table, await this.#liveRows(table, clauses));
    }
    return withTokens(text, ({ parts }) =>
      local(parts) !== parts && clauses.get(String(tableOf(parts[1])))
        ? identifier(...local(parts))
        : undefined,
    );
  }

  /** The query that stands for a table or a view. Nothing if it has no tenant's rows. */
  async #liveRows(name: string, clauses: Map<string, string | undefined>) {
    const view = this.#shape?.views.find((each) => each.name === name);
    if (!view) {
      const isOld = await this.#isOld(name, []);
      return (
        isOld &&
        `SELECT * FROM ${identifier(this.#database, name)} tenancy_0 WHERE (${isOld}) IS NOT TRUE`
      );
    }
    const { definition } = view;
    if (!definition)
      throw refusal(`the view "${name}", which it may not see. Run "tenancy migrate"`);
    // The server quotes a stored function's name. The driver would take a "?" for a parameter.
    if (/`\(|\?/.test(definition))
      throw refusal(`the view "${name}", which has a stored function or a "?". Read its tables`);
    const query = await this.#redirected(definition, clauses, true);
    const columns = this.#shape?.columns.filter(({ table }) => table === name) ?? [];
    const names = columns.map((column) => identifier(column.name)).join(', ');
    return query === definition
      ? undefined
      : `WITH tenancy_view (${names}) AS (${query}) SELECT * FROM tenancy_view`;
  }

  /** The condition that a row is a hidden tenant's. Its alias counts the `children` that led to it. */
  async #isOld(name: string, children: readonly string[]): Promise<string | undefined> {
    const { layout } = this.reader;
    if (holdsKeptRows(name)) return 'TRUE';
    if (children.includes(name) || [...layout.shared].some((each) => each.tableName === name))
      return undefined;
    const [row, parentRow] = [`tenancy_${children.length}`, `tenancy_${children.length + 1}`];
    const mapped = layout.tenantTables.find((table) => table.name === name);
    const columns = this.#shape?.columns ?? [];
    const column = mapped
      ? mapped.column
      : columns.find((each) => each.table === name && layout.isTenantColumn(each.name));
    if (column) return this.#isHidden(`${row}.${identifier(column.name)}`);
    if (!this.#keys.has(name))
      this.#keys.set(name, mapped?.references.slice(0, 1) ?? (await readKeys(this.reader, name)));
    const collationOf = (table: string, own: string) =>
      columns.find((each) => each.table === table && each.name === own)?.collation;
    const conditions: string[] = [];
    for (const { table, columns: pairs } of this.#keys.get(name) ?? []) {
      const isOld = await this.#isOld(table, [...children, name]);
      const joins = pairs.map(
        ({ own, theirs }) =>
          `${parentRow}.${identifier(theirs)} = ${collated(`${row}.${identifier(own)}`, collationOf(name, own), collationOf(table, theirs))}`,
      );
      const from = `${identifier(this.#database, table)} ${parentRow}`;
      if (isOld)
        conditions.push(
          `EXISTS (SELECT 1 FROM ${from} WHERE ${joins.join(' AND ')} AND (${isOld}))`,
        );
    }
    return conditions.join(' OR ') || undefined;
  }

  #isHidden(column: string): string {
    const lists = [
      this.hidden.map(literal).join(', '),
      this.#hasFences &&
        `SELECT tenancy_key FROM ${identifier(this.#database, FENCES)} WHERE closed`,
    ];
    return lists
      .flatMap((list) => (list ? `LOWER(CONVERT(${column} USING ascii)) IN (${list})` : []))
      .join(' OR ');
  }

  async #readShape() {
    const columns = await describeColumns(this.reader);
    const tables = [...new Set(columns.map(({ table }) => table))];
    return { columns, tables, views: await readViews(this.reader) };
  }
}

export const mysqlReportFilter: RowSecurity['reportFilter'] = (reporter, hidden) => {
  let report: Report | undefined;
  return async (text) => {
    report ??= new Report({ ...reporter, ignoresCase: await ignoresCase(reporter.sql) }, hidden);
    return report.filter(text);
  };
};

export const hasLeft: RowSecurity['hasLeft'] = async (sql, { database, tenantId }) => {
  const closed = `SELECT 1 FROM ${identifier(database, FENCES)} WHERE tenancy_key = LOWER(?) AND closed`;
  return (await hasFences(sql, database)) && (await sql(closed, [tenantId])).length > 0;
};
