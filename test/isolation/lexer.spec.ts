// Compares the lexer with the servers, on random texts full of quotes and comment marks.
import { createConnection } from 'mysql2/promise';
import { Client } from 'pg';
import { MYSQL, POSTGRES } from '../../libs/tenancy/src/engines/dialect';
import { Random } from '../support/random';
import { describeEachEngine, sharedCluster } from '../support/servers';

const SEED = Number(process.env.PROPERTY_SEED ?? 1);
const TEXTS = 3_000 * Number(process.env.PROPERTY_RUNS ?? 1);
/** A number that the texts have in code, and in what only looks like code. */
const MARK = '4711';

const NOISE = [
  ...["'", "''", '"', '""', '`', '\\', "\\'", '\\\\', '--', '-- ', '#', '/*', '*/', '\n', '\r'],
  ...['$$', '$a$', '$A$', 'e', 'é', ' ', ';', `, ${MARK} `, `; SELECT ${MARK} `],
];
// prettier-ignore
const FORMS = {
  postgres: {
    values: ["'?'", "E'?'", "e'?'\n'?'", "'?' -- ?\n'?'", '$$?$$', '$a$?$a$', '$é$?$é$', "N'?'", "name'?'", '1 AS "?"', '1 AS a$$', '1 AS é$a$', '2 # 1'],
    gaps: [' ', '/*?*/', '/* /*?*/ ?*/', '--?\n', '--?\r'],
    modes: ['SET standard_conforming_strings = off'],
  },
  mysql: {
    values: ["'?' a", '"?" a', "_utf8mb4'?' a", "'?' '?' a", '1 AS `?`', '1--1 a', '2*/*?*/3 a', '1 AS a$$', `/*! ${MARK} */ a`, "/*!40000 '?' */ a"],
    gaps: [' ', '/*?*/', '-- ?\n', '--\t?\n', '#?\n'],
    modes: ["SET sql_mode = 'NO_BACKSLASH_ESCAPES'", "SET sql_mode = 'ANSI_QUOTES'"],
  },
};

/** The noise is not escaped, so only a lexer can tell where a string or a comment ends. */
function textsOf({ values, gaps }: typeof FORMS.postgres): string[] {
  const random = new Random(SEED);
  const times = (most: number, make: () => string) =>
    Array.from({ length: random.between(1, most) }, make);
  const filled = (forms: string[]) =>
    random.pick(forms).replaceAll('?', () => times(3, () => random.pick(NOISE)).join(''));
  const item = () => `${filled(gaps)}${random.chance(0.3) ? `${MARK} a` : filled(values)} `;
  const statement = () => `${filled(gaps)}SELECT ${times(2, item).join(',')}`;
  return Array.from({ length: TEXTS }, () => times(2, statement).join(';'));
}

function mapNumbers(rows: unknown[][] | undefined, map: (value: number) => unknown) {
  return rows?.map((row) => row.map((value) => (typeof value === 'number' ? map(value) : value)));
}

describeEachEngine('the lexer', (engine) => {
  const [dialect, forms] =
    engine === 'postgres' ? [POSTGRES, FORMS.postgres] : [MYSQL, FORMS.mysql];
  let end: () => Promise<void>;
  /** Resolves to each statement's row, or to nothing if the server refuses the text. */
  let run: (text: string) => Promise<unknown[][] | undefined>;

  beforeEach(async () => {
    const url = sharedCluster(engine).primary.url();
    if (engine === 'postgres') {
      const client = new Client(url);
      await client.connect();
      end = () => client.end();
      run = (text) =>
        client.query({ text, rowMode: 'array' }).then(
          (results) => [results].flat().flatMap(({ rows }) => rows),
          () => undefined,
        );
    } else {
      const client = await createConnection({
        uri: url,
        multipleStatements: true,
        rowsAsArray: true,
      });
      end = () => client.end();
      // A comment after the last semicolon gets an answer of its own, with no rows.
      const rowsOf = (result) =>
        (Array.isArray(result?.[0]?.[0]) ? result : [result]).filter(Array.isArray);
      run = (sql) =>
        client.query(sql).then(
          ([result]) => rowsOf(result).map(([row]) => row),
          () => undefined,
        );
    }
  });
  afterEach(() => end());

  it('finds the statements and the code that the server finds', async () => {
    let accepted = 0;
    for (const text of textsOf(forms)) {
      const rows = await run(text);
      if (!rows) continue;
      accepted++;
      const changed = dialect.code(text).replace(String.raw`\b${MARK}\b`, () => '42');
      // Strings must be as they were, and the mark must be gone from the code.
      const count = dialect.readings(text)[0]!.length;
      const anyOtherNumber = expect.not.stringMatching(`^${MARK}$`);
      expect({ text, count, rows: mapNumbers(await run(changed), String) }).toEqual({
        text,
        count: rows.length,
        rows: mapNumbers(rows, () => anyOtherNumber),
      });
    }
    expect(accepted).toBeGreaterThan(TEXTS / 4);
  });

  it.each(forms.modes)('has the reading of the server after %s', async (mode) => {
    await run(mode);
    let accepted = 0;
    for (const text of textsOf(forms)) {
      const rows = await run(text);
      if (!rows) continue;
      accepted++;
      const counts = dialect.readings(text).map(({ length }) => length);
      expect({ text, counts }).toEqual({ text, counts: expect.arrayContaining([rows.length]) });
    }
    expect(accepted).toBeGreaterThan(TEXTS / 5);
  });
});
