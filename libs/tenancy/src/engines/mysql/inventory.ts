// Reads the inventory of a database on MySQL and MariaDB.
import type { CatalogReader, Sql } from '../administration';
import type { Encoding, Inventory, SchemaObject, Sequence } from '../inventory';
import { isBookkeeping, isLibraryObject, keptName } from '../library-objects';
import { captures, QUOTED_NAME, unquoted } from '../sql-names';
import type { Column, ForeignKey, Row, Table, TableName } from '../transfer/tables';
import { about } from './information-schema';
import { tablesReferringTo } from './outside-tables';
import { identifier } from './quoting';
import { spellingOf } from './spelling';

const FORMS: [RegExp, Column['form']][] = [
  [
    /^(?:(?:var)?binary|\w*blob|bit|vector|geom\w+|(?:multi)?(?:point|linestring|polygon))\b/,
    'bytes',
  ],
  [/^float\b/, 'float'],
  [/^(?:\w*int|decimal|double)\b/, 'number'],
  [/^json\b/, 'json'],
  [/^enum\b/, 'enum'],
];
const LONG = /^(?:\w*blob|\w*text|var(?:char|binary)|json|geom\w+|multi\w+|linestring|polygon)\b/;
const FULL_NAME = String.raw`(?:${QUOTED_NAME})\.(${QUOTED_NAME})`;
const MAX_NAME = 64;
const BITS: Record<string, bigint> = { tinyint: 8n, smallint: 16n, mediumint: 24n, int: 32n };

function groupBy(rows: readonly Row[], index: number): Map<string, Row[]> {
  const groups = new Map<string, Row[]>();
  for (const row of rows) {
    const name = String(row[index]);
    if (!groups.get(name)?.push(row)) groups.set(name, [row]);
  }
  return groups;
}

function columnOf([, name, given, charset, collation]: Row): Column {
  const plain = String(given);
  const type = charset ? `${plain} CHARACTER SET ${charset} COLLATE ${collation}` : plain;
  return {
    name: String(name),
    type,
    declared: type.replace(/^(\w*int)\(\d+\)/, '$1'),
    charset: charset ?? undefined,
    collation: collation ?? undefined,
    form: FORMS.find(([pattern]) => pattern.test(plain))?.[1],
    isLong: LONG.test(plain),
  };
}

/** A column's default and its ON UPDATE, spelt alike by MySQL and MariaDB. */
function defaultOf(value: Row[number] | undefined, extra: Row[number] | undefined) {
  const parts = [value === 'NULL' ? null : value, /on update \S+/i.exec(extra ?? '')?.[0]];
  const text = parts.filter((part) => typeof part === 'string');
  return text.length > 0
    ? text
        .join(' ')
        .replace(/_utf8\w*(?=\\?')|['\\]/g, '')
        .toLowerCase()
    : undefined;
}

function counterOf(table: string, [, name, type]: Row): Sequence {
  const [column, bits] = [String(name), BITS[/^\w+/.exec(String(type))?.[0] ?? ''] ?? 64n];
  const max = 2n ** (type?.includes('unsigned') ? bits : bits - 1n) - 1n;
  const options = { start: '1', step: '1', min: '1', max: `${max}`, cycle: false };
  return { ...options, name: `${table}.${column}`, ownedBy: { table, column } };
}

async function readTables(reader: CatalogReader, listed: Row[]) {
  const spelt = spellingOf(reader);
  const byTable = async (view: string, columns: string, end = '') =>
    groupBy(await about(reader, view, `TABLE_NAME, ${columns}`, end), 0);
  const columns = await byTable(
    'COLUMNS',
    'COLUMN_NAME, COLUMN_TYPE, CHARACTER_SET_NAME, COLLATION_NAME, IS_NULLABLE, EXTRA, GENERATION_EXPRESSION, COLUMN_DEFAULT',
    'ORDER BY ORDINAL_POSITION',
  );
  const indexes = await byTable(
    'STATISTICS',
    'INDEX_NAME, COLUMN_NAME, NON_UNIQUE',
    "ORDER BY INDEX_NAME <> 'PRIMARY', INDEX_NAME, SEQ_IN_INDEX",
  );
  const keys = await byTable(
    'KEY_COLUMN_USAGE',
    'CONSTRAINT_NAME, COLUMN_NAME, REFERENCED_COLUMN_NAME, REFERENCED_TABLE_NAME, REFERENCED_TABLE_SCHEMA',
    'AND REFERENCED_TABLE_NAME IS NOT NULL ORDER BY CONSTRAINT_NAME, ORDINAL_POSITION',
  );
  const rules = await byTable(
    'REFERENTIAL_CONSTRAINTS',
    'CONSTRAINT_NAME, DELETE_RULE, UPDATE_RULE',
  );
  const checks = await byTable(
    'TABLE_CONSTRAINTS',
    'CONSTRAINT_NAME',
    "AND CONSTRAINT_TYPE = 'CHECK'",
  );
  // Only on MariaDB may two tables' checks have one name, and only it says which table's each is.
  const clauses = groupBy(
    checks.size === 0
      ? []
      : await about(
          reader,
          'CHECK_CONSTRAINTS',
          "CONSTRAINT_NAME, CHECK_CLAUSE, /*M! TABLE_NAME */ /*!80000 '' */",
        ),
    0,
  );

  const found = {
    tables: [] as Table[],
    bookkeeping: [] as Table[],
    sequences: [] as Sequence[],
    parts: [] as SchemaObject[],
  };
  for (const [stored, type, engine] of listed) {
    const name = spelt.table(String(stored));
    const all = columns.get(String(stored)) ?? [];
    const own = all.filter((row) => !row[7]);
    const find = (column: string | null | undefined) => own.find((row) => row[1] === column);
    const isRequired = (column: string) => find(column)?.[5] === 'NO';
    const groups = (rows: Map<string, Row[]>) => [...groupBy(rows.get(String(stored)) ?? [], 1)];
    const listOf = (parts: Row[], at: number) => parts.map((part) => String(part[at]));

    const uniqueKeys = groups(indexes)
      .filter(([, parts]) => parts[0]?.[3] === '0')
      .map(([, parts]) => listOf(parts, 2))
      .filter((key) => key.every(find));
    const foreignKeys = groups(keys).map(([constraint, parts]): ForeignKey => {
      const database = spelt.database(String(parts[0]?.[5]));
      const schema = database === reader.placement.database ? undefined : database;
      const parent = { name: spelt.table(String(parts[0]?.[4])), schema };
      const [, , onDelete, onUpdate] =
        rules.get(String(stored))?.find((row) => row[1] === constraint) ?? [];
      const list = (at: number) => listOf(parts, at).map((each) => identifier(each));
      const definition = `FOREIGN KEY (${list(2).join()}) REFERENCES ${identifier(schema, parent.name)} (${list(3).join()}) ON DELETE ${onDelete} ON UPDATE ${onUpdate}`;
      return {
        constraint: { name: constraint, definition },
        parent,
        columns: parts.map((part) => ({ own: String(part[2]), theirs: String(part[3]) })),
        required: listOf(parts, 2).every(isRequired),
        cascades: /CASCADE|SET/.test(`${onDelete} ${onUpdate}`),
      };
    });
    const isPlain = engine === 'InnoDB' && type === 'BASE TABLE';
    const checkNames = listOf(checks.get(String(stored)) ?? [], 1);
    const table: Table = {
      name,
      columns: own.map(columnOf),
      key: uniqueKeys.find((key) => key.every(isRequired)) ?? [],
      uniqueKeys,
      foreignKeys,
      longConstraint: [...groups(keys).map(([each]) => each), ...checkNames].find(
        (each) =>
          (each.startsWith(`${stored}_ibfk_`) || each.startsWith(`${stored}_chk_`)) &&
          keptName(name).length + each.length - name.length > MAX_NAME,
      ),
      problem: isPlain ? null : 'is not a plain InnoDB table, so no snapshot covers it. Convert it',
    };
    if (isBookkeeping(reader.layout, table)) {
      found.bookkeeping.push(table);
      continue;
    }

    found.tables.push(table);
    for (const row of own)
      if (row[6]?.includes('auto_increment')) found.sequences.push(counterOf(name, row));
    const add = (kind: string, part: string, definition: string) =>
      found.parts.push({ kind, name: part, table: name, definition });
    for (const row of all) if (row[7]) add('generated column', String(row[1]), row[7]);
    for (const [, column, , , , nullable, extra, , value] of own) {
      if (nullable === 'NO') add('required column', String(column), '');
      const definition = defaultOf(value, extra);
      if (definition !== undefined) add('default', String(column), definition);
    }
    for (const [index, parts] of groups(indexes))
      add(parts[0]?.[3] === '0' ? 'unique index' : 'index', index, listOf(parts, 2).join());
    for (const check of checkNames) {
      const clause = clauses.get(check)?.find(([, , of]) => !of || of === stored);
      add('constraint', check, clause?.[1] ?? '');
    }
    for (const { constraint } of foreignKeys)
      if (constraint)
        add(
          'constraint',
          constraint.name,
          constraint.definition.replaceAll('NO ACTION', 'RESTRICT'),
        );
  }
  return found;
}

/** MariaDB's. */
async function readSequence({ sql, placement }: CatalogReader, name: string): Promise<Sequence> {
  const [row] = await sql<{ options: string }>(
    `SELECT CONCAT_WS(' ', start_value, increment, minimum_value, maximum_value, cycle_option) AS options FROM ${identifier(placement.database, name)}`,
  );
  const [start = '', step = '', min = '', max = '', cycle] = String(row?.options).split(' ');
  // An increment of 0 stands for the server's `auto_increment_increment`.
  const options = { start, step: step === '0' ? '1' : step, min, max, cycle: cycle === '1' };
  return { ...options, name, relation: { name } };
}

async function readObjects(reader: CatalogReader): Promise<SchemaObject[]> {
  const { table } = spellingOf(reader);
  const objects: SchemaObject[] = [];
  for (const [view, columns] of [
    ['VIEWS', "'view', TABLE_NAME, VIEW_DEFINITION"],
    ['ROUTINES', 'LOWER(ROUTINE_TYPE), ROUTINE_NAME, ROUTINE_DEFINITION'],
    ['EVENTS', "'event', EVENT_NAME, EVENT_DEFINITION"],
    ['TRIGGERS', "'trigger', TRIGGER_NAME, ACTION_STATEMENT, EVENT_OBJECT_TABLE"],
    ['TABLE_PRIVILEGES', "'grant', CONCAT(PRIVILEGE_TYPE,' to ',GRANTEE), '', TABLE_NAME"],
  ] as const) {
    for (const [kind, name, definition, on] of await about(reader, view, columns)) {
      objects.push({
        kind: String(kind),
        name: kind === 'view' ? table(String(name)) : String(name),
        definition: definition ?? '',
        ...(on && { table: table(on) }),
        // The server writes each table's full name into a view.
        ...(kind === 'view' && {
          reads: captures(FULL_NAME, definition ?? '').map(([read = '']) => table(unquoted(read))),
        }),
      });
    }
  }
  return objects.filter(({ name }) => !isLibraryObject(name));
}

export async function encodingOf(sql: Sql, database: string): Promise<Encoding | undefined> {
  const [found] = await sql<Encoding>(
    'SELECT DEFAULT_CHARACTER_SET_NAME AS charset, DEFAULT_COLLATION_NAME AS `collation` FROM information_schema.SCHEMATA WHERE SCHEMA_NAME = ?',
    [database],
  );
  return found;
}

/** It needs the admin account, since the server hides what an account has no right on. */
export async function readInventory(reader: CatalogReader): Promise<Inventory> {
  const listed = await about(
    reader,
    'TABLES',
    'TABLE_NAME, TABLE_TYPE, ENGINE',
    "AND TABLE_TYPE <> 'VIEW' ORDER BY TABLE_NAME",
  );
  const { tables, bookkeeping, sequences, parts } = await readTables(
    reader,
    listed.filter(([, type]) => type !== 'SEQUENCE'),
  );
  for (const [name, type] of listed)
    if (type === 'SEQUENCE') sequences.push(await readSequence(reader, String(name)));
  const { charset, collation } =
    (await encodingOf(reader.sql, String(reader.placement.database))) ?? {};
  return {
    tables,
    bookkeeping,
    sequences,
    objects: [...(await readObjects(reader)), ...parts],
    encoding: { charset: String(charset), collation: String(collation) },
  };
}

/** The tables of other databases that refer to the placement's, as far as the admin account may see them. */
export async function readOutsideTables(reader: CatalogReader): Promise<Table[]> {
  const { sql, placement, layout } = reader;
  const own = String(placement.database);
  const ofAll = [...[...layout.shared].map(({ tableName }) => tableName), ...layout.lookupTables];
  const found = await tablesReferringTo(
    sql,
    own,
    ofAll.map((name) => name.toLowerCase()),
  );
  const outside: Table[] = [];
  for (const stored of new Set(found.map(({ schema }) => schema))) {
    const database = spellingOf(reader).database(stored);
    const there = { ...reader, placement: { ...placement, database } };
    const listed = (await about(there, 'TABLES', 'TABLE_NAME, TABLE_TYPE, ENGINE')).filter(
      ([name]) => found.some((each) => each.schema === stored && each.name === name),
    );
    const seenFromHere = ({ name, schema = database }: TableName) => ({
      name,
      schema: spellingOf(reader).database(schema) === own ? undefined : schema,
    });
    for (const table of (await readTables(there, listed)).tables) {
      const foreignKeys = table.foreignKeys.map((key) => ({
        ...key,
        parent: seenFromHere(key.parent),
      }));
      outside.push({ ...table, schema: database, foreignKeys, isOutside: true });
    }
  }
  return outside;
}
