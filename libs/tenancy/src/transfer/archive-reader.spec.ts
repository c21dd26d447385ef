// Fuzzes the archive's reader. CONTRIBUTING.md has the variables that repeat a run, or make more.
import { createHash } from 'node:crypto';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { Random, seedsOf } from '../../../../test/support/random';
import { LARGE_BYTES, type Value } from '../engines/transfer/tables';
import { TenancyError } from '../errors';
import { type ArchiveHeader, FORMAT, VERSION } from './archive-format';
import { ArchiveReader } from './archive-reader';
import { lineOf } from './archive-rows';

type Row = (string | null)[];

const CHARACTERS = [...'a u"\\/\n\r\t\b\f\0\x1f\x7f[],ü€\u2028\ufeff\ufffd\uffff🦆\u{10ffff}'];
const WORDS = [...CHARACTERS, 'null', '\\u0041', '\\ud83e', '","'];
/** Bytes that mean something in JSON or in UTF-8. */
const SYNTAX = [
  ...['"', '\\', ',', '[', ']', '{', '\n', ' ', '\t', '\0', 'null', '1', '""', '","', '\\u', '\\x'],
  ...['\\ud83e', '\\udd86', '\\ud83e\\u0041', '\\ud83e\\ud83e\\udd86', '\\u00FC', '\xff', '\xc3'],
].map((text) => Buffer.from(text, 'latin1'));
const ODD_FIELDS = [
  ...[undefined, null, true, 0, -1, 1, 2, 0.5, 1e300, 2 ** 53, '', '0', '-0', '1e3', 'x', "'; --"],
  ...[[], [null], [[]], ['x'], [{}], {}, { toString: 1 }, { length: 2 ** 32 }, '9'.repeat(21)],
];

const short = (random: Random) => random.list(0, 8, () => random.pick(WORDS)).join('');

/** A large text has its odd characters where `lineOf` ends a piece, and around the size that makes it large. */
function large(random: Random): string {
  let text = '';
  for (let piece = 1, last = random.between(1, 2); piece <= last; piece++) {
    const gap = piece * LARGE_BYTES - Buffer.byteLength(text) - random.between(0, 12);
    text += 'x'.repeat(gap) + random.pick(CHARACTERS) + random.pick(['🦆', '']) + short(random);
  }
  return text;
}

function randomTables(random: Random, largeShare: number): Row[][] {
  const value = () =>
    random.chance(0.2) ? null : random.chance(largeShare) ? large(random) : short(random);
  return random.list(1, 3, () => {
    const width = random.between(1, 4);
    return random.list(1, 3, () => random.list(width, width, value));
  });
}

function headerFor(tables: Row[][]): ArchiveHeader {
  const [relation, ownedBy] = [{ name: 'number' }, { table: 't0', column: 'c0' }];
  const options = { start: '1', step: '1', min: '1', max: '99', cycle: false };
  const source = {
    name: 'default',
    engine: 'postgres',
    migrations: ['First1'],
    sequences: { number: '7' },
    sequenceOptions: [{ name: 'number', relation, ownedBy, ...options }],
    objects: [{ kind: 'index', name: 'by_c0', table: 't0', digest: 'ab' }],
    encoding: { charset: 'UTF8', collation: 'C' },
    tables: tables.map((rows, index) => ({
      name: `t${index}`,
      columns: (rows[0] ?? []).map((_, at) => `c${at}`),
      rows: rows.length,
      bytes: 0,
      hasOrphans: false,
      partitions: [{ name: 'part', parent: { name: `t${index}` }, bounds: 'DEFAULT' }],
    })),
  };
  return { format: FORMAT, version: VERSION, tenant: 'a', exportedAt: '', dataSources: [source] };
}

/** As an export writes it: each piece is encoded by itself. */
function exported(row: Row): Buffer {
  const values = row.map((text): Value =>
    text !== null && Buffer.byteLength(text) > LARGE_BYTES ? Buffer.from(text) : text,
  );
  return Buffer.concat([...lineOf(values)].map((piece) => Buffer.from(piece)));
}

/** As another program may write it: with spaces, and with all but ASCII escaped. */
function respelt(row: Row, random: Random): Buffer {
  const escape = (unit: string) => {
    const digits = unit.charCodeAt(0).toString(16).padStart(4, '0');
    return unit === '/' ? '\\/' : `\\u${random.chance(0.5) ? digits : digits.toUpperCase()}`;
  };
  const values = row.map((value) => JSON.stringify(value).replace(/[/\x7f-\uffff]/g, escape));
  return Buffer.from(` [\t${values.join(' , ')} ]\r\n`);
}

const headed = (header: unknown, lines: Buffer[]) =>
  Buffer.concat([Buffer.from(`${JSON.stringify(header)}\n`), ...lines]);

function sealed(body: Buffer): Buffer {
  const sha256 = createHash('sha256').update(body).digest('hex');
  return Buffer.concat([body, Buffer.from(`${JSON.stringify({ sha256 })}\n`)]);
}

function inPieces(bytes: Buffer, random: Random): Buffer[] {
  const cuts = random.list(0, 12, () => placeIn(bytes, random)).sort((a, b) => a - b);
  return [0, ...cuts].map((from, index) => bytes.subarray(from, cuts[index]));
}

/** Half of the places are near a byte that is no filler. */
function placeIn(bytes: Buffer, random: Random): number {
  let at = random.between(0, bytes.length);
  if (random.chance(0.5)) return at;
  while (bytes[at] === 0x78) at++;
  return Math.min(bytes.length, at + random.between(0, 12));
}

/** Several gzip members are one file, and the reader gets each one's bytes apart. */
const packed = (bytes: Buffer, random: Random) =>
  inPieces(bytes, random).map((piece) => gzipSync(piece, { level: 1 }));

function mutated(bytes: Buffer, random: Random): Buffer {
  const [at, other] = [placeIn(bytes, random), placeIn(bytes, random)];
  const replacing = (length: number, put: Buffer) =>
    Buffer.concat([bytes.subarray(0, at), put, bytes.subarray(at + length)]);
  return random.pick([
    () => bytes.subarray(0, at),
    () => replacing(1, Buffer.of((bytes[at] ?? 0) ^ (1 << random.between(0, 7)))),
    () => replacing(random.between(1, 6), Buffer.alloc(0)),
    () => replacing(random.between(0, 40), bytes.subarray(other, other + random.between(1, 80))),
    () => replacing(0, random.pick(SYNTAX)),
    () => replacing(1, random.pick(SYNTAX)),
  ])();
}

/** Gives one field, at any depth, another value. */
function alterField(holder: object, random: Random): void {
  const fieldsOf = (value: unknown): [object, string][] =>
    typeof value === 'object' && value !== null
      ? Object.entries(value).flatMap(([key, inner]) => [[value, key], ...fieldsOf(inner)])
      : [];
  const [owner, key] = random.pick(fieldsOf(holder));
  Object.assign(owner, { [key]: structuredClone(random.pick(ODD_FIELDS)) });
}

/** The rows as the database would get them, by their digests, which keep a failure's report short. */
const printsOf = (rows: readonly (readonly Value[])[]) =>
  rows.map((row) =>
    row.map((value) => (value === null ? null : createHash('md5').update(value).digest('hex'))),
  );

/** Reads an archive as an import does. It lets any error but a refusal through. */
async function read(chunks: Buffer[]): Promise<Row[] | 'refused'> {
  const reader = new ArchiveReader(Readable.from(chunks));
  try {
    const all: Row[] = [];
    const { dataSources } = await reader.header();
    for (const { name, columns, rows } of dataSources.flatMap(({ tables }) => tables))
      for await (const batch of reader.rows(name, columns.length, rows))
        all.push(...printsOf(batch));
    await reader.end();
    return all;
  } catch (error) {
    if (error instanceof TenancyError && error.code === 'TENANT_INVALID') return 'refused';
    throw error;
  } finally {
    reader.close();
  }
}

/** What JSON.parse makes of the lines after a header, if they are rows of its tables. */
function parsed(header: ArchiveHeader, lines: Buffer): Row[] | 'refused' {
  const widths = header.dataSources
    .flatMap(({ tables }) => tables)
    .flatMap(({ rows, columns }) => Array<number>(rows).fill(columns.length));
  const isRow = (row: unknown, at: number): row is Row =>
    Array.isArray(row) &&
    row.length === widths[at] &&
    row.every((value) => value === null || typeof value === 'string');
  try {
    const texts = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })
      .decode(lines)
      .split('\n');
    const rest = texts.pop();
    const rows = texts.map((text): unknown => JSON.parse(text));
    return rest === '' && rows.length === widths.length && rows.every(isRow)
      ? printsOf(rows)
      : 'refused';
  } catch {
    return 'refused';
  }
}

it('keeps a surrogate pair that follows half of one in a large value', async () => {
  const rows = [[`${'x'.repeat(LARGE_BYTES)}\ud83e🦆`]];
  const lines = rows.map((row) => respelt(row, new Random(1)));
  expect(await read([gzipSync(sealed(headed(headerFor([rows]), lines)))])).toEqual(printsOf(rows));
});

describe.each(seedsOf('FUZZ', 1))('the reader of archives, with seed %i', (seed) => {
  function archives(purpose: string, count: number, largeShare: number) {
    const random = new Random(`${purpose} ${seed}`);
    return Array.from({ length: count }, (_, index) => {
      const tables = randomTables(random, index % 2 === 0 ? 0 : largeShare);
      return { random, header: headerFor(tables), rows: tables.flat() };
    });
  }

  it('gives back the rows that were written, in any spelling and any chunks', async () => {
    for (const { random, header, rows } of archives('whole', 12, 0.2)) {
      for (const lines of [rows.map(exported), rows.map((row) => respelt(row, random))]) {
        expect(parsed(header, Buffer.concat(lines))).toEqual(printsOf(rows));
        const members = packed(sealed(headed(header, lines)), random);
        expect(await read(members.flatMap((each) => inPieces(each, random)))).toEqual(
          printsOf(rows),
        );
      }
    }
  });

  it('gives no other rows from a damaged file', async () => {
    let refused = 0;
    for (const { random, header, rows } of archives('damaged', 60, 0.03)) {
      const whole = sealed(headed(header, rows.map(exported)));
      for (const file of [mutated(gzipSync(whole), random), gzipSync(mutated(whole, random))]) {
        const found = await read(inPieces(file, random));
        if (found === 'refused') refused++;
        else expect(found).toEqual(printsOf(rows));
      }
    }
    expect(refused).toBeGreaterThan(0);
  });

  it('agrees with JSON.parse on altered rows that have a new checksum', async () => {
    const outcomes = new Set<boolean>();
    for (const { random, header, rows } of archives('altered', 100, 0.15)) {
      const lines = rows.map((row) => (random.chance(0.5) ? exported(row) : respelt(row, random)));
      const altered = mutated(Buffer.concat(lines), random);
      const found = await read([gzipSync(sealed(headed(header, [altered])), { level: 1 })]);
      expect(found).toEqual(parsed(header, altered));
      outcomes.add(found === 'refused');
    }
    expect(outcomes.size).toBe(2);
  });

  it('reads the same rows under an altered header, or refuses it', async () => {
    const outcomes = new Set<boolean>();
    for (const { random, header, rows } of archives('header', 300, 0)) {
      const byField = random.chance(0.7);
      if (byField) alterField(header, random);
      const first = byField ? headed(header, []) : mutated(headed(header, []), random);
      const found = await read([gzipSync(sealed(Buffer.concat([first, ...rows.map(exported)])))]);
      if (found !== 'refused') expect(found).toEqual(printsOf(rows));
      outcomes.add(found === 'refused');
    }
    expect(outcomes.size).toBe(2);
  });
});
