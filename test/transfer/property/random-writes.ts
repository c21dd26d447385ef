// Makes up writes to a random schema. None depends on the order in which a table's rows are stored.
import type { Random } from '../../support/random';
import { DIALECTS } from './column-types';
import type { Key, KeyColumn, Reference, Schema, Table } from './random-schema';

/** Statements for one transaction. */
export type Write = string[];
type Read = (sql: string) => Promise<Record<string, unknown>[]>;
/** SQL by column. */
type Values = [column: string, value: string][];

const setting = (values: Values) => values.map(([id, value]) => `${id} = ${value}`).join(', ');
const update = ({ id }: Table, mark: number | undefined, values: Values): Write =>
  mark === undefined || values.length === 0
    ? []
    : [`UPDATE ${id} SET ${setting(values)} WHERE mark = ${mark}`];
const paired = (columns: readonly KeyColumn[], values: string[]): Values =>
  columns.map(({ id }, at) => [id, values[at] ?? 'NULL']);

export class RandomWrites {
  /** No two keys or marks are made from the same number. */
  #number = 0;

  constructor(
    private readonly random: Random,
    private readonly schema: Schema,
  ) {}

  /**
   * A write that suits the rows which `read` finds. It may be empty, or break a constraint.
   * @param inRows The tenant is a row tenant, and so cannot truncate.
   */
  async next(table: Table, read: Read, inRows: boolean): Promise<Write> {
    const { random } = this;
    const key = table.keys.length > 0 ? random.pick(table.keys) : undefined;
    const kind = random.pick([
      ...['insert', 'insert', 'insert', 'insert', 'value', 'value', 'reference', 'reference'],
      ...['key', 'key', 'key', 'swap', 'swap', 'delete', 'delete', 'again', 'rare'],
    ]);
    const rows = await this.#rows(table, key?.columns ?? [], read);
    if (kind === 'insert' || rows.length === 0) return this.insert(table, read);
    const [one, other] = [random.pick(rows), random.pick(rows)];
    const remove = `DELETE FROM ${table.id} WHERE mark = ${one.mark}`;

    if (kind === 'delete') return [remove];
    if (kind === 'rare') return this.#empty(table, inRows);
    if (kind === 'reference' && table.references.length > 0)
      return update(table, one.mark, await this.#parent(random.pick(table.references), read));
    if (!key || kind === 'value' || kind === 'reference')
      return update(
        table,
        one.mark,
        this.#values(table).filter(() => random.chance(0.6)),
      );

    const isFixed = key.columns.some(({ counter }) => counter?.includes('ALWAYS'));
    if (isFixed) return update(table, one.mark, paired(key.columns, ['DEFAULT']));
    if (kind === 'key') return update(table, one.mark, this.#fresh(key));
    if (kind === 'again')
      return [remove, ...(await this.insert(table, read, paired(key.columns, one.values)))];
    return [
      ...update(table, one.mark, this.#fresh(key)),
      ...update(table, other.mark, paired(key.columns, one.values)),
      ...update(table, one.mark, paired(key.columns, other.values)),
    ];
  }

  /** @param given Values in place of random ones. With `'keys'`, no counter is used. */
  async insert(table: Table, read: Read, given: Values | 'keys' = []): Promise<Write> {
    const { random } = this;
    const row = new Map([
      ['mark', `${++this.#number}`],
      ...this.#values(table),
      ...table.keys.flatMap((key) =>
        key.columns[0]?.counter && given !== 'keys' ? [] : this.#fresh(key),
      ),
      ...(given === 'keys' ? [] : given),
    ]);
    for (const reference of table.references)
      for (const [id, value] of await this.#parent(reference, read)) row.set(id, value);
    const overriding =
      given === 'keys' && this.schema.engine === 'postgres' ? ' OVERRIDING SYSTEM VALUE' : '';
    const insert = `INSERT INTO ${table.id} (${[...row.keys()].join(', ')})${overriding} VALUES (${[...row.values()].join(', ')})`;
    return table.keys.length === 0 && random.chance(0.3) ? [insert, insert] : [insert];
  }

  /** Values that no row has had. */
  unused(columns: readonly KeyColumn[]): string {
    return setting(columns.map(({ id, type }) => [id, type.value(++this.#number)]));
  }

  #fresh({ columns, isNullable }: Key): Values {
    return columns.map(({ id, type }) => [
      id,
      isNullable && this.random.chance(0.2) ? 'NULL' : type.value(++this.#number),
    ]);
  }

  #values({ values }: Table): Values {
    const { random } = this;
    return [
      ['amount', `${random.between(0, 9)}`],
      ...values.map(({ id, type }): Values[number] => [
        id,
        type.sql !== 'given' && random.chance(0.15) ? 'NULL' : random.pick(type.values),
      ]),
    ];
  }

  async #parent({ parent, key, columns, isRequired }: Reference, read: Read): Promise<Values> {
    const rows = await this.#rows(parent, key.columns, read);
    const isNull = rows.length === 0 || (!isRequired && this.random.chance(0.15));
    return paired(columns, isNull ? [] : this.random.pick(rows).values);
  }

  async #rows({ id }: Table, columns: readonly KeyColumn[], read: Read) {
    const { literalOf } = DIALECTS[this.schema.engine];
    const list = columns.map((each, at) => `, ${literalOf(each.id, each.type.sql)} AS v${at}`);
    const rows = await read(`SELECT mark${list.join('')} FROM ${id} ORDER BY mark`);
    return rows.map((row) => ({
      mark: Number(row.mark),
      values: columns.map((_, at) => String(row[`v${at}`])),
    }));
  }

  #empty(table: Table, inRows: boolean): Write {
    const isParent = this.schema.tables.some(({ references }) =>
      references.some(({ parent }) => parent === table),
    );
    if (inRows) return isParent ? [] : [`DELETE FROM ${table.id}`];
    if (this.schema.engine === 'postgres') return [`TRUNCATE ${table.id} CASCADE`];
    return isParent ? [] : [`TRUNCATE ${table.id}`];
  }
}
