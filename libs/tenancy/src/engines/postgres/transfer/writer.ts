// Writes copied rows on PostgreSQL. Only a superuser may turn foreign keys off, but they are checked
// at the end of a statement. So changes wait in temporary tables, and one statement makes them all.

import { driverErrorOf } from '../../engine';
import {
  type Batches,
  type Column,
  columnsNamed,
  nameOf,
  type Row,
  type Table,
} from '../../transfer/tables';
import type { Origin, Writer } from '../../transfer/transfer-engine';
import { identifier } from '../quoting';
import { loadCopyStreams, pipeRows } from './copy-streams';
import type { PostgresReader } from './postgres-reader';

export const UNIQUE_VIOLATION = '23505';

/** The changes to one table. `rows` and `keys` name temporary tables. */
interface Pending {
  rows?: string;
  keys?: string;
  removesAll?: boolean;
}

const list = (columns: readonly Column[], row = '') =>
  columns.map(({ name }) => row + identifier(name)).join(', ');

const sameKey = ({ key }: Table, other: string) =>
  key.map((name) => `${other}.${identifier(name)} = t.${identifier(name)}`).join(' AND ');

export class PostgresWriter implements Writer {
  readonly #pending = new Map<Table, Pending>();
  readonly #temporary: string[] = [];

  constructor(private readonly reader: PostgresReader) {}

  async remove(table: Table, keys?: readonly Row[]): Promise<void> {
    if (!keys) this.#of(table).removesAll = true;
    else await this.#insert(await this.#stage(table, 'keys'), columnsNamed(table, table.key), keys);
  }

  async add(table: Table, rows: Batches, onRows?: (count: number) => void): Promise<void> {
    for await (const batch of rows) {
      if (batch.length === 0) continue;
      await this.#insert(await this.#stage(table, 'rows'), table.columns, batch);
      onRows?.(batch.length);
    }
  }

  async copy(table: Table, from: Origin, alone: boolean, onRows: (count: number) => void) {
    const source = from.session.reader as PostgresReader;
    const streams = loadCopyStreams();
    if (!streams) return this.add(table, source.read(from.table), onRows);
    // COPY refuses a table with row security.
    const into =
      alone && !table.rowSecurity ? this.reader.fullName(table) : await this.#stage(table, 'rows');
    const values = from.table.columns.map((column) => source.valueOf(column));
    await pipeRows(
      streams,
      { client: source.client, query: `SELECT ${values.join(', ')} ${source.from(from.table)}` },
      { client: this.reader.client, table: `${into} (${list(table.columns)})` },
      onRows,
    );
  }

  async flush(all: readonly Table[]): Promise<void> {
    const { sql } = this.reader;
    if (![...this.#pending.values()].some(({ keys }) => keys)) return this.#apply('both');
    await sql(`ANALYZE ${this.#temporary.join(', ')}; SAVEPOINT tenancy`);
    // Rows that have swapped unique values cannot be updated one by one.
    await this.#apply('both').catch(async (error: unknown) => {
      if (driverErrorOf(error).code !== UNIQUE_VIOLATION) throw error;
      await sql('ROLLBACK TO tenancy');
      await this.#takeInChildren(all);
      await this.#apply('removals');
      await this.#apply('inserts');
    });
  }

  /** Sends one statement, whose steps each wait for the one before. */
  async #apply(part: 'both' | 'removals' | 'inserts'): Promise<void> {
    const steps = [...this.#pending].flatMap(([table, pending]) =>
      this.#steps(table, pending, part),
    );
    if (steps.length === 0) return;
    const named = steps.map((step, index) => {
      const after = index > 0 ? ` AND (SELECT count(*) FROM step${index - 1}) >= 0` : '';
      return `step${index} AS (${step}${after} RETURNING 1)`;
    });
    await this.reader.sql(`WITH ${named.join(', ')} SELECT`);
  }

  /** A row that stays is updated. Removing it would fire its foreign keys' cascades. */
  #steps(table: Table, { rows, keys, removesAll }: Pending, part: string): string[] {
    const { reader } = this;
    const [target, owned] = [`${reader.fullName(table)} t`, reader.condition(table)];
    const updates = part === 'both' && rows && keys;
    const has = (staged: string) => `EXISTS (SELECT FROM ${staged} s WHERE ${sameKey(table, 's')})`;
    const steps: string[] = [];
    if (part !== 'inserts' && (keys || removesAll)) {
      const which = [owned, keys && !removesAll && has(keys), updates && `NOT ${has(rows)}`];
      steps.push(`DELETE FROM ${target} WHERE ${which.filter(Boolean).join(' AND ')}`);
    }
    const settable = table.columns.filter(({ identity }) => !identity);
    if (updates && settable.length > 0) {
      steps.push(
        `UPDATE ${target} SET (${list(settable)}) = ROW(${list(settable, 's.')}) FROM ${rows} s WHERE ${sameKey(table, 's')} AND ${owned}`,
      );
    }
    if (part === 'removals' || !rows) return steps;
    const isNew = updates
      ? `NOT EXISTS (SELECT FROM ${target} WHERE ${sameKey(table, 's')} AND ${owned})`
      : 'true';
    const columns = list(table.columns);
    return [
      ...steps,
      `INSERT INTO ${reader.fullName(table)} (${columns}) OVERRIDING SYSTEM VALUE SELECT ${columns} FROM ${rows} s WHERE ${isNew}`,
    ];
  }

  /** Adds all that refers to a changed row to the changes, as it is. It can then go and come back. */
  async #takeInChildren(all: readonly Table[]): Promise<void> {
    const { reader } = this;
    for (let grew = true; grew;) {
      grew = false;
      for (const table of all) {
        for (const { parent: name, columns } of table.foreignKeys) {
          const parent = all.find((each) => nameOf(each) === nameOf(name));
          const changed = parent && this.#pending.get(parent)?.keys;
          if (!changed || this.#of(table).removesAll) continue;
          const joins = columns.map((c) => `p.${identifier(c.theirs)} = t.${identifier(c.own)}`);
          const key = list(columnsNamed(parent, parent.key));
          const refers = `EXISTS (SELECT FROM ${reader.fullName(parent)} p JOIN ${changed} USING (${key}) WHERE ${joins.join(' AND ')})`;
          if (await this.#takeIn(table, refers)) grew = true;
        }
      }
    }
  }

  /** Resolves to whether a row that meets the condition was not among the changes yet. */
  async #takeIn(table: Table, condition: string): Promise<boolean> {
    const { reader } = this;
    const take = `INSERT INTO ${await this.#stage(table, 'rows')} SELECT ${list(table.columns)} ${reader.from(table)}`;
    if (table.key.length === 0) {
      await reader.sql(take);
      this.#of(table).removesAll = true;
      return false;
    }
    const keys = await this.#stage(table, 'keys');
    const key = list(columnsNamed(table, table.key));
    const taken = await reader.rows(
      `WITH taken AS (${take} AND ${condition} AND NOT EXISTS (SELECT FROM ${keys} s WHERE ${sameKey(table, 's')}) RETURNING ${key}),
       noted AS (INSERT INTO ${keys} SELECT * FROM taken) SELECT 1 FROM taken LIMIT 1`,
    );
    return taken.length > 0;
  }

  #of(table: Table): Pending {
    const pending = this.#pending.get(table) ?? {};
    this.#pending.set(table, pending);
    return pending;
  }

  async #stage(table: Table, kind: 'rows' | 'keys'): Promise<string> {
    const pending = this.#of(table);
    if (pending[kind]) return pending[kind];
    const name = `pg_temp.tenancy_${this.#temporary.length}`;
    this.#temporary.push(name);
    const columns = kind === 'rows' ? table.columns : columnsNamed(table, table.key);
    await this.reader.sql(
      `CREATE TEMPORARY TABLE ${name} ON COMMIT DROP AS SELECT ${list(columns)} FROM ${this.reader.fullName(table)} WITH NO DATA`,
    );
    return (pending[kind] = name);
  }

  async #insert(into: string, columns: readonly Column[], rows: readonly Row[]): Promise<void> {
    const { client, link } = this.reader;
    const values = columns.map(({ type }, index) => `(r->>${index})::${type}`);
    const text = `INSERT INTO ${into} SELECT ${values.join(', ')} FROM jsonb_array_elements($1::text::jsonb) r`;
    await link.connection.enqueue(() => client.query(text, [JSON.stringify(rows)]));
  }
}
