// Writes copied rows on PostgreSQL. Only a superuser may turn foreign keys off, but they are checked
// at the end of a statement. So changes wait in temporary tables, and one statement deletes and
// another writes. No cascade finds a row: all that refers to a row that goes, goes with it, and comes
// back. The statements use joins where EXISTS would do, since Citus takes no correlated subquery.
import { driverErrorOf } from '../../engine';
import {
  type Batch,
  type Batches,
  type Column,
  columnsNamed,
  type ForeignKey,
  inLoadOrder,
  nameOf,
  type Row,
  sideOf,
  type Table,
} from '../../transfer/tables';
import type { Origin, Writer } from '../../transfer/transfer-engine';
import { identifier } from '../quoting';
import { loadCopyStreams, pipeRows } from './copy-streams';
import type { PostgresReader } from './postgres-reader';

export const UNIQUE_VIOLATION = '23505';
/** Without COPY, the driver makes a row's values into strings. */
export const MAX_ROW_BYTES = 64 * 1024 * 1024;
/** A unique, an exclusion or a foreign key that rows break while they are updated one by one. */
const CONFLICTS = [UNIQUE_VIOLATION, '23P01', '23503'];

/** The changes to one table. The names are of temporary tables. */
interface Pending {
  /** The rows as they must be. */
  rows?: string;
  /** The keys of the rows that have changed. */
  keys?: string;
  /** The keys of the rows to delete. If it is not `keys`, the other changed rows are updated. */
  gone?: string;
  removesAll?: boolean;
}

const list = (columns: readonly Column[], row = '') =>
  columns.map(({ name }) => row + identifier(name)).join(', ');

const keyOf = (table: Table, row: string) => list(columnsNamed(table, table.key), row);

const sameKey = ({ key }: Table, other: string, row = 't') =>
  key.map((name) => `${other}.${identifier(name)} = ${row}.${identifier(name)}`).join(' AND ');

const isUnmatched = ({ key }: Table, row: string) => `${row}.${identifier(key[0])} IS NULL`;

export class PostgresWriter implements Writer {
  #pending = new Map<Table, Pending>();
  #temporary: string[] = [];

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
    if (!streams) return this.add(table, source.read(from.table, from), onRows);
    // COPY refuses a table with row security.
    const into =
      alone && !table.rowSecurity ? this.reader.fullName(table) : await this.#stage(table, 'rows');
    const values = from.table.columns.map((column) => source.valueOf(column));
    const query = `SELECT ${values.join(', ')} ${source.from(from.table, from.filter)}`;
    await pipeRows(
      streams,
      { client: source.client, query },
      { client: this.reader.client, table: `${into} (${list(table.columns)})` },
      onRows,
    );
  }

  async flush(all: readonly Table[]): Promise<void> {
    const { sql } = this.reader;
    const staged = [...this.#pending];
    if (!staged.some(([, { keys }]) => keys)) return this.#apply(all, false);
    const temporary = [...this.#temporary];
    await sql(`ANALYZE ${temporary.join(', ')}; SAVEPOINT tenancy`);
    this.#pending = new Map(staged.map(([table, pending]) => [table, { ...pending }]));
    await this.#apply(all, true).catch(async (error: unknown) => {
      if (!CONFLICTS.includes(driverErrorOf(error).code ?? '')) throw error;
      await sql('ROLLBACK TO tenancy');
      [this.#pending, this.#temporary] = [new Map(staged), temporary];
      await this.#apply(all, false);
    });
  }

  /** @param updates Rows that others refer to stay where they can, which spares those others. */
  async #apply(all: readonly Table[], updates: boolean): Promise<void> {
    const childrenOf = new Map<string, { child: Table; key: ForeignKey }[]>();
    for (const child of all) {
      for (const key of child.foreignKeys)
        childrenOf.set(nameOf(key.parent), [
          ...(childrenOf.get(nameOf(key.parent)) ?? []),
          { child, key },
        ]);
    }
    const losing: Table[] = [];
    for (const [table, pending] of this.#pending) {
      const referenced = (childrenOf.get(nameOf(table)) ?? []).flatMap(({ key }) =>
        sideOf(key, 'theirs'),
      );
      if (pending.removesAll || (await this.#findGone(table, updates ? referenced : [])))
        losing.push(table);
    }
    for (const parent of losing) {
      for (const { child, key } of childrenOf.get(nameOf(parent)) ?? [])
        if (await this.#takeIn(child, key, parent)) losing.push(child);
    }

    const tables = inLoadOrder([...this.#pending.keys()], (table) => table).flat();
    await this.#send(
      tables.toReversed().flatMap((table) => (losing.includes(table) ? this.#deletion(table) : [])),
    );
    const writes: string[] = [];
    for (const table of tables) writes.push(...this.#writes(table, writes.length));
    await this.#send(writes);
  }

  /** Notes the changed rows that must be deleted. Resolves to false if there is none. */
  async #findGone(table: Table, referenced: readonly string[]): Promise<boolean> {
    const { reader } = this;
    const pending = this.#of(table);
    const { keys, rows } = pending;
    if (!keys) return false;
    // A row that is the tenant's by its parent could not be found again while that is gone.
    const mayStay =
      referenced.length > 0 &&
      referenced.every((name) => table.columns.some((column) => column.name === name)) &&
      !(table.owner && 'parents' in table.owner);
    if (!rows || !mayStay) return Boolean((pending.gone = keys));
    const fixed = table.columns.filter(
      ({ name, identity }) => identity || [...table.key, ...referenced].includes(name),
    );
    const count = await reader.change(
      `INSERT INTO ${await this.#stage(table, 'gone')} SELECT ${keyOf(table, 't.')} FROM ${reader.fullName(table)} t
       JOIN ${keys} k ON ${sameKey(table, 'k')} LEFT JOIN ${rows} s ON ${sameKey(table, 's')}
       WHERE ${reader.condition(table)} AND ROW(${list(fixed, 's.')})::text <> ROW(${list(fixed, 't.')})::text`,
    );
    return count > 0;
  }

  /** Lets the rows that refer to a parent that goes, go too. Resolves to whether that added any. */
  async #takeIn(table: Table, { columns }: ForeignKey, parent: Table): Promise<boolean> {
    const { reader } = this;
    const [pending, above] = [this.#of(table), this.#of(parent)];
    if (pending.removesAll) return false;
    const joins = columns.map(
      ({ own, theirs }) => `p.${identifier(theirs)} = t.${identifier(own)}`,
    );
    const referring = `FROM ${reader.fullName(table)} t JOIN ${reader.fullName(parent)} p ON ${joins.join(' AND ')}
      ${above.removesAll ? '' : `JOIN ${above.gone} pg ON ${sameKey(parent, 'pg', 'p')}`}`;
    const owned = reader.condition(table);
    if ((await reader.rows(`SELECT ${referring} WHERE ${owned} LIMIT 1`)).length === 0)
      return false;

    const keep = `INSERT INTO ${await this.#stage(table, 'rows')} SELECT ${list(table.columns, 't.')}`;
    if (table.key.length === 0) {
      await reader.change(`${keep} ${reader.from(table)}`);
      return (pending.removesAll = true);
    }
    const keys = await this.#stage(table, 'keys');
    const gone = (pending.gone ??= keys);
    const without = (staged: string) =>
      `${referring} LEFT JOIN ${staged} s ON ${sameKey(table, 's')} WHERE ${owned} AND ${isUnmatched(table, 's')}`;
    const note = (staged: string) =>
      reader.change(
        `INSERT INTO ${staged} SELECT DISTINCT ${keyOf(table, 't.')} ${without(staged)}`,
      );
    // A parent's key may be noted twice, so rows are told apart by their own.
    await reader.change(
      `${keep.replace(' SELECT ', ` SELECT DISTINCT ON (${keyOf(table, 't.')}) `)} ${without(keys)}`,
    );
    const count = await note(keys);
    return (gone === keys ? count : await note(gone)) > 0;
  }

  #deletion(table: Table): string {
    const { gone, removesAll } = this.#of(table);
    const which = removesAll ? 'WHERE' : `USING ${gone} s WHERE ${sameKey(table, 's')} AND`;
    return `DELETE FROM ${this.reader.fullName(table)} t ${which} ${this.reader.condition(table)}`;
  }

  /** @param index The number that its first step gets. */
  #writes(table: Table, index: number): string[] {
    const { rows, keys, gone, removesAll } = this.#of(table);
    if (!rows) return [];
    const [target, owned] = [this.reader.fullName(table), this.reader.condition(table)];
    const insert = `INSERT INTO ${target} (${list(table.columns)}) OVERRIDING SYSTEM VALUE SELECT ${list(table.columns, 's.')} FROM ${rows} s`;
    if (removesAll || gone === keys) return [insert];
    const insertNew = `${insert} LEFT JOIN ${target} t ON ${sameKey(table, 's')} AND ${owned} WHERE ${isUnmatched(table, 't')}`;
    const settable = table.columns.filter(
      ({ name, identity }) => !identity && !table.key.includes(name),
    );
    if (settable.length === 0) return [insertNew];
    const changes = settable.map(({ name }) => `${identifier(name)} = s.${identifier(name)}`);
    const update = `UPDATE ${target} t SET ${changes.join(', ')} FROM ${rows} s WHERE ${sameKey(table, 's')} AND ${owned}`;
    // Citus checks each step by itself, and a row may have come to refer to a new one.
    if (table.isOnWorker) return [insertNew, update];
    // The insert waits for the update, which may free a unique value.
    return [update, `${insertNew} AND (SELECT count(*) FROM step${index}) >= 0`];
  }

  async #send(steps: readonly string[]): Promise<void> {
    const named = steps.map((step, index) => `step${index} AS (${step} RETURNING 1)`);
    if (steps.length > 0)
      await this.reader.sql(
        steps.length === 1 ? String(steps[0]) : `WITH ${named.join(', ')} SELECT`,
      );
  }

  #of(table: Table): Pending {
    const pending = this.#pending.get(table) ?? {};
    this.#pending.set(table, pending);
    return pending;
  }

  async #stage(table: Table, kind: 'rows' | 'keys' | 'gone'): Promise<string> {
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

  async #insert(into: string, columns: readonly Column[], rows: Batch): Promise<void> {
    const cast = (value: (index: number) => string) =>
      `INSERT INTO ${into} SELECT ${columns.map(({ type }, index) => `${value(index)}::${type}`).join(', ')}`;
    const large = rows.filter((row) => row.some((value) => Buffer.isBuffer(value)));
    const small = rows.filter((row) => !large.includes(row));
    // The driver sends a buffer as it is, and that is the binary form of its text.
    for (const row of large)
      await this.reader.change(
        cast((at) => `$${at + 1}::text`),
        [...row],
      );
    const fromJson = `${cast((at) => `(r->>${at})`)} FROM jsonb_array_elements($1::text::jsonb) r`;
    if (small.length > 0) await this.reader.change(fromJson, [JSON.stringify(small)]);
  }
}
