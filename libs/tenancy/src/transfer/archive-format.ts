// Version 1 of the archive: gzipped lines of JSON, as docs/formats.md describes. It never changes.

import type { SequenceValues } from '../engines/transfer/transfer-engine';
import { TenancyError } from '../errors';
import { isObject } from '../tenants/validation';

export const FORMAT = 'nestjs-typeorm-tenancy archive';
export const VERSION = 1;
export const MAX_LINE_BYTES = 64 * 1024 * 1024;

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
  sequences: SequenceValues;
  /** Their rows follow the header in this order, each as an array on a line. */
  tables: { name: string; columns: string[]; rows: number }[];
}

export function badArchive(problem: string, cause?: unknown): TenancyError {
  return new TenancyError('TENANT_INVALID', `The archive ${problem}. Nothing was imported.`, {
    cause,
  });
}

/** A name from an archive, short and escaped. */
export function shown(name: unknown): string {
  return JSON.stringify(String(name).slice(0, 100));
}

const isText = (value: unknown) => typeof value === 'string';
const isListOf = (value: unknown, fits: (item: unknown) => boolean) =>
  Array.isArray(value) && value.every(fits);

function isTable(table: unknown): boolean {
  if (!isObject(table) || !isText(table.name) || !isListOf(table.columns, isText)) return false;
  return Number.isSafeInteger(table.rows) && Number(table.rows) >= 0;
}

function isSource(source: unknown): boolean {
  if (!isObject(source) || !isObject(source.sequences)) return false;
  const isInteger = (value: unknown) => isText(value) && /^-?\d{1,20}$/.test(value);
  return (
    [source.name, source.engine].every(isText) &&
    isListOf(source.migrations, isText) &&
    isListOf(source.tables, isTable) &&
    Object.values(source.sequences).every(isInteger)
  );
}

export function headerOf(line: unknown): ArchiveHeader {
  if (!isObject(line) || line.format !== FORMAT)
    throw badArchive('was not made by "tenancy export"');
  if (line.version !== VERSION) {
    const version = typeof line.version === 'number' ? line.version : 'none';
    throw badArchive(`has the version ${version}, and this release reads only ${VERSION}`);
  }
  if (!isText(line.tenant) || !isListOf(line.dataSources, isSource))
    throw badArchive('has a damaged first line');
  return line as unknown as ArchiveHeader;
}
