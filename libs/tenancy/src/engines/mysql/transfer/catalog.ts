// Reads the tables of a placement on MySQL and MariaDB, for moves and archives.

import type { Column, ForeignKey, Row, Table } from '../../transfer/tables';
import { type Spelling, spellingOf } from '../spelling';
import type { MysqlReader } from './mysql-reader';

const FORMS: [RegExp, Column['form']][] = [
  [
    /^(?:(?:var)?binary|\w*blob|bit|vector|geom\w+|(?:multi)?(?:point|linestring|polygon))\b/,
    'bytes',
  ],
  [/^float\b/, 'float'],
  [/^(?:\w*int|decimal|double)\b/, 'number'],
];

export function spelling({ link, sql, ignoresCase }: MysqlReader): Spelling {
  return spellingOf({ ...link, sql, ignoresCase });
}

/** Some columns of a table of `information_schema`, for the placement's database. */
export function about(
  reader: MysqlReader,
  view: string,
  columns: string,
  end = '',
): Promise<Row[]> {
  const schema =
    { TRIGGERS: 'EVENT_OBJECT', REFERENTIAL_CONSTRAINTS: 'CONSTRAINT' }[view] ?? 'TABLE';
  const list = columns.split(', ').map((name) => `CAST(CONVERT(${name} USING utf8mb4) AS BINARY)`);
  return reader.rows(
    `SELECT ${list.join(', ')} FROM information_schema.${view} WHERE ${schema}_SCHEMA = ${reader.text(reader.link.placement.database)} ${end}`,
  );
}

/** The names of the placement's tables or views, by `TABLE_TYPE`. */
export async function namesOf(reader: MysqlReader, type: string): Promise<string[]> {
  const rows = await about(reader, 'TABLES', 'TABLE_NAME', `AND TABLE_TYPE = '${type}'`);
  return rows.map(([name]) => spelling(reader).table(String(name))).sort();
}

function groupBy(rows: readonly Row[], index: number): Map<string, Row[]> {
  const groups = new Map<string, Row[]>();
  for (const row of rows) {
    const name = String(row[index]);
    groups.set(name, [...(groups.get(name) ?? []), row]);
  }
  return groups;
}

function columnOf([, name, type, charset, collation]: Row): Column {
  const form = FORMS.find(([pattern]) => pattern.test(String(type)))?.[1];
  const text = charset ? ` CHARACTER SET ${charset} COLLATE ${collation}` : '';
  return { name: String(name), type: `${type}${text}`, form };
}

export async function readCatalog(reader: MysqlReader): Promise<Table[]> {
  const spelt = spelling(reader);
  const byTable = async (view: string, columns: string, end: string) =>
    groupBy(await about(reader, view, `TABLE_NAME, ${columns}`, end), 0);
  const tables = await about(
    reader,
    'TABLES',
    'TABLE_NAME, TABLE_TYPE, ENGINE',
    "AND TABLE_TYPE NOT IN ('VIEW', 'SEQUENCE') ORDER BY TABLE_NAME",
  );
  const columns = await byTable(
    'COLUMNS',
    'COLUMN_NAME, COLUMN_TYPE, CHARACTER_SET_NAME, COLLATION_NAME, IS_NULLABLE',
    "AND IFNULL(GENERATION_EXPRESSION, '') = '' ORDER BY ORDINAL_POSITION",
  );
  const indexes = await byTable(
    'STATISTICS',
    'INDEX_NAME, COLUMN_NAME',
    "AND NON_UNIQUE = 0 ORDER BY INDEX_NAME <> 'PRIMARY', INDEX_NAME, SEQ_IN_INDEX",
  );
  const keys = await byTable(
    'KEY_COLUMN_USAGE',
    'CONSTRAINT_NAME, COLUMN_NAME, REFERENCED_COLUMN_NAME, REFERENCED_TABLE_NAME, REFERENCED_TABLE_SCHEMA',
    'AND REFERENCED_TABLE_NAME IS NOT NULL ORDER BY CONSTRAINT_NAME, ORDINAL_POSITION',
  );
  const rules = await about(
    reader,
    'REFERENTIAL_CONSTRAINTS',
    'CONSTRAINT_NAME, DELETE_RULE, UPDATE_RULE',
  );
  const cascading = rules
    .filter(([, ...both]) => /CASCADE|SET/.test(both.join()))
    .map(([name]) => name);

  return tables.map(([name, type, engine]): Table => {
    const own = columns.get(String(name)) ?? [];
    const find = (column: string) => own.find((row) => row[1] === column);
    const isRequired = (column: string) => find(column)?.[5] === 'NO';
    const groups = (all: Map<string, Row[]>) => [...groupBy(all.get(String(name)) ?? [], 1)];
    const uniqueKeys = groups(indexes)
      .map(([, parts]) => parts.map((part) => String(part[2])))
      .filter((key) => key.every(find));
    const foreignKeys = groups(keys).map(([constraint, parts]): ForeignKey => {
      const database = spelt.database(String(parts[0]?.[5]));
      const schema = database === reader.link.placement.database ? undefined : database;
      return {
        parent: { name: spelt.table(String(parts[0]?.[4])), schema },
        columns: parts.map((part) => ({ own: String(part[2]), theirs: String(part[3]) })),
        required: parts.every((part) => isRequired(String(part[2]))),
        cascades: cascading.includes(constraint),
      };
    });
    const isPlain = engine === 'InnoDB' && type === 'BASE TABLE';
    return {
      name: spelt.table(String(name)),
      columns: own.map(columnOf),
      key: uniqueKeys.find((key) => key.every(isRequired)) ?? [],
      uniqueKeys,
      foreignKeys,
      problem: isPlain ? null : 'is not a plain InnoDB table, so no snapshot covers it. Convert it',
    };
  });
}
