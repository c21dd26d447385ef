// Version 1 of the archive: gzipped lines of JSON, as docs/formats.md describes. A field that an
// earlier release did not write is optional.
import type { Encoding, Sequence } from '../engines/inventory';
import type { Partition } from '../engines/transfer/tables';
import { TenancyError } from '../errors';
import { isObject } from '../tenants/validation';
import type { ObjectPrint } from './objects';

export const FORMAT = 'nestjs-typeorm-tenancy archive';
export const VERSION = 1;
export const MAX_LINE_BYTES = 64 * 1024 * 1024;
/** The first line is parsed whole, which takes memory for each of its bytes and values. */
const MAX_HEADER = { bytes: 16 * 1024 * 1024, values: 1_000_000 };

/** The first line. */
export interface ArchiveHeader {
  format: typeof FORMAT;
  version: typeof VERSION;
  tenant: string;
  exportedAt: string;
  dataSources: ArchivedSource[];
}

export interface ArchivedSource {
  name: string;
  engine: string;
  migrations: string[];
  /** The last number of each. */
  sequences: Record<string, string>;
  /** Their rows follow the header in this order, each as an array on a line. */
  tables: ArchivedTable[];
  sequenceOptions?: Sequence[];
  objects?: ObjectPrint[];
  encoding?: Encoding;
}

export interface ArchivedTable {
  name: string;
  columns: string[];
  /** The type of each column. */
  types?: string[];
  rows: number;
  /** Its rows have at least this size. */
  bytes?: number;
  partitions?: readonly Partition[] | undefined;
  /** It had rows that refer to nothing. */
  hasOrphans?: boolean | undefined;
}

export function badArchive(problem: string, cause?: unknown): TenancyError {
  return new TenancyError('TENANT_INVALID', `The archive ${problem}. Nothing was imported.`, {
    cause,
  });
}

/** Whether a line is small enough to be parsed whole. */
export function fitsHeader(line: Buffer): boolean {
  if (line.length > MAX_HEADER.bytes) return false;
  let values = 0;
  // A comma, a bracket or a brace.
  for (const byte of line) if (byte === 0x2c || byte === 0x5b || byte === 0x7b) values++;
  return values <= MAX_HEADER.values;
}

type Test = (value: unknown) => boolean;

const isText: Test = (value) => typeof value === 'string';
const isCount: Test = (value) => Number.isSafeInteger(value) && Number(value) >= 0;
const isFlag: Test = (value) => typeof value === 'boolean';
const matches =
  (pattern: RegExp): Test =>
  (value) =>
    typeof value === 'string' && pattern.test(value);
const optional =
  (fits: Test): Test =>
  (value) =>
    value === undefined || fits(value);
const listOf =
  (fits: Test): Test =>
  (value) =>
    Array.isArray(value) && value.every(fits);
const having =
  (fields: Record<string, Test>): Test =>
  (value) =>
    isObject(value) && Object.entries(fields).every(([name, fits]) => fits(value[name]));

// What goes into a statement unquoted must match one of these patterns.
const isInteger = matches(/^-?\d{1,20}$/);
const isCollation = matches(
  /^(?:\w{1,64}|(?:(?:LC_COLLATE|LC_CTYPE|LOCALE_PROVIDER|ICU_LOCALE|BUILTIN_LOCALE) '[\w.@=; -]{1,200}' ?){1,4})$/,
);
const BOUND = String.raw`(?:'[^'\\]*(?:''[^'\\]*)*'|-?[\d.]+|NULL|MINVALUE|MAXVALUE|true|false)`;
const [BOUNDS, COLUMN] = [String.raw`\(${BOUND}(?:, ${BOUND})*\)`, String.raw`(?:\w+|"[^"]+")`];
/** A partition's bounds that an import may use. */
export const PLAIN_BOUNDS = new RegExp(
  String.raw`^(?:DEFAULT|FOR VALUES (?:IN ${BOUNDS}|FROM ${BOUNDS} TO ${BOUNDS}|WITH \(modulus \d+, remainder \d+\)))(?: PARTITION BY (?:RANGE|LIST|HASH) \(${COLUMN}(?:, ${COLUMN})*\))?$`,
);

const isName = having({ name: isText, schema: optional(isText) });

const isTable = having({
  name: isText,
  columns: listOf(isText),
  types: optional(listOf(isText)),
  rows: isCount,
  bytes: optional(isCount),
  hasOrphans: optional(isFlag),
  partitions: optional(
    listOf((each) => isName(each) && having({ parent: isName, bounds: isText })(each)),
  ),
});

const isSequence = having({
  name: isText,
  relation: optional(isName),
  ownedBy: optional(having({ table: isText, column: isText })),
  start: isInteger,
  step: (value) => isInteger(value) && BigInt(String(value)) !== 0n,
  min: isInteger,
  max: isInteger,
  cycle: isFlag,
});

const isSource = having({
  name: isText,
  engine: isText,
  migrations: listOf(isText),
  sequences: (value) => isObject(value) && Object.values(value).every(isInteger),
  tables: listOf(isTable),
  sequenceOptions: optional(listOf(isSequence)),
  objects: optional(
    listOf(
      having({
        kind: matches(/^[a-z ]{1,20}$/),
        name: isText,
        table: optional(isText),
        digest: isText,
      }),
    ),
  ),
  encoding: optional(having({ charset: matches(/^\w{1,64}$/), collation: isCollation })),
});

export function headerOf(line: unknown): ArchiveHeader {
  if (!isObject(line) || line.format !== FORMAT)
    throw badArchive('was not made by "tenancy export"');
  if (line.version !== VERSION) {
    const version = typeof line.version === 'number' ? line.version : 'none';
    throw badArchive(`has the version ${version}, and this release reads only ${VERSION}`);
  }
  if (!having({ tenant: isText, dataSources: listOf(isSource) })(line))
    throw badArchive('has a damaged first line');
  return line as unknown as ArchiveHeader;
}
