// Each engine's column types, with values that are easily changed on their way. Values are SQL.
import type { Engine } from '../../support/servers';

export interface ValueType {
  readonly sql: string;
  readonly values: readonly string[];
}

export interface KeyType {
  readonly sql: string;
  /** Another value for each number, under any collation. */
  readonly value: (number: number) => string;
}

export interface Dialect {
  readonly name: (name: string) => string;
  readonly valueTypes: readonly ValueType[];
  readonly keyTypes: readonly KeyType[];
  /** An expression that gives a key column's value as SQL. */
  readonly literalOf: (column: string, type: string) => string;
}

const TEXTS = [
  ...['', ' ', 'trailing  ', 'NULL', '\\N', '\\.', "it's", '"', '\\', '\t\r\n', '? $1 :a %s'],
  ...['ü é ß', 'e\u0301', '🦆', '\u2028\ufeff\ufffd', '\u0001\u001a\u007f', '{a,"b"}', '0x41'],
];
const JSONS = [
  ...['null', '{}', '[]', '""', '"null"', '1.0', '1e2', '-0.0', '12345678901234567890', 'true'],
  ...['{"b": 1,  "a": [1.10, null]}', '{"a": 1, "a": 2}', '"\\ud83e\\udd86 \\n \\\\ ü \'"'],
];

const quoted = (text: string) => `'${text.replaceAll("'", "''")}'`;
const escaped = (text: string) => quoted(text.replaceAll('\\', '\\\\'));
const hex = (number: number, digits: number) => number.toString(16).padStart(digits, '0');
const tail = (number: number) => ["it's", '\\', '\t"', 'ü', '\\N,', '?', ''][number % 7] ?? '';
const day = (number: number) => new Date(number * 86_400_000).toISOString().slice(0, 10);
const uuid = (number: number) => `'${hex(number, 8)}-00ff-1000-8000-0000000000ab'`;

/** A type whose values are written as strings. */
const of = (sql: string, ...texts: string[]): ValueType => ({ sql, values: texts.map(quoted) });
const raw = (sql: string, ...values: string[]): ValueType => ({ sql, values });

export const INTEGER: KeyType = { sql: 'int', value: (number) => `${-number}` };
export const SPAN: KeyType = { sql: 'int4range', value: (n) => `'[${n * 10},${n * 10 + 9})'` };

const COMMON_KEYS: KeyType[] = [
  INTEGER,
  { sql: 'bigint', value: (number) => `${2n ** 62n + BigInt(number)}` },
  {
    sql: 'decimal(30, 10)',
    value: (number) => `12345678901234567890.${`${number}`.padStart(9, '0')}`,
  },
  { sql: 'date', value: (number) => `'${day(number)}'` },
];

/** What the types of PostgreSQL below need. */
export const POSTGRES_TYPES = [
  "CREATE TYPE mood AS ENUM ('', 'it''s', 'NULL', 'a,b')",
  'CREATE TYPE pair AS (amount numeric, label text)',
  'CREATE DOMAIN positive AS int CHECK (VALUE > 0)',
  "CREATE DOMAIN given AS text NOT NULL DEFAULT 'none'",
];

const POSTGRES: Dialect = {
  name: (name) => `"${name.replaceAll('"', '""')}"`,
  literalOf: (column) => `quote_nullable(${column})`,
  keyTypes: [
    ...COMMON_KEYS,
    { sql: 'text', value: (number) => quoted(`k${number}${tail(number)}`) },
    { sql: 'char(12)', value: (number) => `'k${number}'` },
    { sql: 'uuid', value: uuid },
    { sql: 'bytea', value: (number) => `'\\x00ff5c${hex(number, 6)}00'` },
    { sql: 'timestamptz', value: (number) => `'${day(number)} 01:30:00.000001+05:45'` },
    { sql: 'float8', value: (number) => `${number}.1000000001` },
  ],
  valueTypes: [
    of('smallint', '-32768', '32767', '0'),
    of('bigint', '-9223372036854775808', '9223372036854775807', '9007199254740993'),
    of('numeric', 'NaN', 'Infinity', '1.500', '0.00', '1e-40', '123456789012345678901234567890.1'),
    of('real', 'NaN', '-Infinity', '-0', '1e-45', '3.4028235e38', '0.123456789', '16777217'),
    of(
      'float8',
      'NaN',
      'Infinity',
      '-0',
      '5e-324',
      '1.7976931348623157e308',
      '0.30000000000000004',
    ),
    of('money', '-92233720368547758.08', '0.01'),
    of('boolean', 't', 'f'),
    of('text', ...TEXTS),
    of('text COLLATE "C"', ...TEXTS),
    raw('text', "repeat('ü\\\"🦆' || chr(10), 40000)", "repeat('x', 9000)", "''"),
    of('varchar(20)', ...TEXTS),
    of('char(20)', ...TEXTS),
    of('"char"', 'a', '', '\\'),
    of('bytea', '', '\\x00', '\\x00ff275c0a', '\\x5c4e'),
    raw('bytea', "decode(repeat('00ff5c', 100000), 'hex')", "''", "'\\x0a'"),
    of('date', 'infinity', '-infinity', '4713-01-01 BC', '0001-02-03', '12345-01-02'),
    of('timestamp', 'infinity', '2026-03-29 02:30:00.000001', '0044-03-15 12:00 BC'),
    of('timestamptz', '-infinity', '1883-11-18 12:00:00.999999-07:52:58', '2026-10-25 01:30+01'),
    of('time', '24:00:00', '00:00:00.000001'),
    of('timetz', '23:59:59.999999-15:59', '12:00+05:45'),
    of('interval', '1 month -1 day', '-1 year 2 days -00:00:00.000001', '720 hours', '0'),
    of('uuid', '00000000-0000-0000-0000-000000000000', 'FFFFFFFF-FFFF-FFFF-FFFF-FFFFFFFFFFFF'),
    of('json', ...JSONS),
    of('jsonb', ...JSONS),
    of('int[]', '{}', '{NULL}', '[-1:0]={1,2}', '{{1,2},{3,NULL}}'),
    of('text[]', '{""}', '{"NULL",NULL}', '{"a,b","\\\\","\\""," "}'),
    of('bit(3)', '000', '101'),
    of('varbit', '', '0', '000000001'),
    of('inet', '::ffff:1.2.3.4/120', '192.0.2.1', '192.0.2.1/24'),
    of('macaddr', '08:00:2b:01:02:03'),
    of('point', '(0.1,-0)', '(NaN,1e300)'),
    of('box[]', '{(1,1),(0,0);(2,2),(0.1,0)}', '{}'),
    of('numrange', 'empty', '(,)', '[1.0,1.00]', '(1.50,)'),
    of('tstzmultirange', '{}', '{[2020-01-01 00:00+00,infinity]}'),
    of('tsvector', '', "'it''s':1A 'a b':2,3"),
    of('mood', '', "it's", 'NULL', 'a,b'),
    of('mood[]', '{"","NULL",NULL}'),
    of('pair', '(,)', '(1.0,"")', '(NaN,"a,""b\\\\")'),
    of('positive', '1', '2147483647'),
    of('given', '', 'x'),
  ],
};

const MYSQL: Dialect = {
  name: (name) => `\`${name.replaceAll('`', '``')}\``,
  literalOf: (column, type) =>
    type.includes('binary')
      ? `IFNULL(CONCAT('x''', HEX(${column}), ''''), 'NULL')`
      : `QUOTE(CONVERT(${column} USING utf8mb4))`,
  keyTypes: [
    ...COMMON_KEYS,
    { sql: 'bigint unsigned', value: (number) => `${2n ** 64n - BigInt(number)}` },
    ...['utf8mb4 COLLATE utf8mb4_bin', 'utf8mb4 COLLATE utf8mb4_unicode_ci', 'latin1'].map(
      (charset): KeyType => ({
        sql: `varchar(40) CHARACTER SET ${charset}`,
        value: (number) => escaped(`k${number}-${tail(number)}`),
      }),
    ),
    { sql: 'char(36)', value: uuid },
    { sql: 'binary(8)', value: (number) => `x'00ff5c${hex(number, 6)}00'` },
    { sql: 'varbinary(8)', value: (number) => `x'ff27${hex(number, 6)}20'` },
    { sql: 'datetime(6)', value: (number) => `'${day(number)} 02:30:00.000001'` },
  ],
  valueTypes: [
    raw('tinyint(1)', '-128', '127', '0', '2'),
    raw('mediumint unsigned', '0', '16777215'),
    raw('int(6) zerofill', '0', '42'),
    raw('bigint', '-9223372036854775808', '9007199254740993'),
    raw('bigint unsigned', '18446744073709551615', '0'),
    raw('decimal(65, 30)', `${'9'.repeat(35)}.${'9'.repeat(30)}`, '-0.5', '0'),
    raw('float', '0.123456789', '16777217', '3.4028e38', '1.17549435e-38', '-1.0000001'),
    raw('double', '0.30000000000000004', '1.7976931348623157e308', '5e-324', '-1e15'),
    raw('bit(1)', "b'0'", "b'1'"),
    raw('bit(64)', "x'ffffffffffffffff'", "b'0'", "x'5c27'"),
    ...['varchar(20)', 'char(20)', 'text'].map((type) =>
      raw(`${type} CHARACTER SET utf8mb4`, ...[...TEXTS, 'a\0b'].map(escaped)),
    ),
    raw('varchar(20) CHARACTER SET utf16', ...TEXTS.map(escaped)),
    raw('varchar(20) CHARACTER SET latin1', "'ü€'", "_latin1 x'818d8f909d'", "_latin1 x'c3bc'"),
    raw('varchar(20) CHARACTER SET sjis', "'表ソ'", "''"),
    raw('mediumtext CHARACTER SET utf8mb4', "REPEAT('ü\\\\\"🦆\\n', 40000)", "''", "'x'"),
    raw('binary(4)', "x''", "x'20'", "x'00ff5c27'"),
    raw('varbinary(9)', "x''", "x'00'", "x'c328ff'", "'NULL'"),
    raw('longblob', "REPEAT(x'00ff5c', 100000)", "x''", "x'0a'"),
    of('date', '1000-01-01', '9999-12-31', '0001-01-01'),
    of('datetime(6)', '9999-12-31 23:59:59.999999', '2026-03-29 02:30:00.000001'),
    of('timestamp(6) NULL', '1970-01-02 00:00:01', '2038-01-18 03:14:07.999999'),
    of('time(6)', '-838:59:59', '838:59:59', '-00:00:00.000001'),
    raw('year', '0', '1901', '2155'),
    of("enum('', 'it''s', '2', '1', 'NULL')", '', "it's", '2', '1', 'NULL'),
    of("set('a', 'it''s', '4', '1')", '', "a,it's", '4', '1'),
    raw('json', ...JSONS.map(escaped), "JSON_OBJECT('price', 1.50)", 'JSON_ARRAY(1e0, 0.1e0)'),
    raw('geometry', 'POINT(0.1, -1e300)', "ST_GeomFromText('LINESTRING(0 0, 1 1)', 4326)"),
  ],
};

const MARIADB: Dialect = {
  ...MYSQL,
  keyTypes: [...MYSQL.keyTypes, { sql: 'uuid', value: uuid }],
  valueTypes: [
    ...MYSQL.valueTypes,
    of('inet6', '::', '::ffff:192.0.2.1'),
    of('datetime', '0000-00-00 00:00:00', '2026-00-00 00:00:00'),
  ],
};

export const DIALECTS: Record<Engine, Dialect> = {
  postgres: POSTGRES,
  mysql: MYSQL,
  mariadb: MARIADB,
};
