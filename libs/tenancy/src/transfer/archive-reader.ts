// Reads an archive line by line, within limits on its size. Its rows count for nothing until `end`
// has compared the checksum.

import { isUtf8 } from 'node:buffer';
import { createHash } from 'node:crypto';
import { pipeline, type Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { answerWithin } from '../deadline';
import { type Batch, BATCH_BYTES, type Value } from '../engines/transfer/tables';
import { describeError, type TenancyError } from '../errors';
import { isObject } from '../tenants/validation';
import {
  type ArchiveHeader,
  badArchive,
  fitsHeader,
  headerOf,
  MAX_LINE_BYTES,
} from './archive-format';
import { rowOf } from './archive-rows';
import { shown } from './objects';

const DEFAULT_MAX_BYTES = 10 * 1024 ** 3;
const LINE_FEED = 10;
/** How long the archive's stream may be silent. */
const SILENCE_MS = 300_000;

export class ArchiveReader {
  readonly #unpacked = createGunzip({ chunkSize: 256 * 1024 });
  readonly #chunks: AsyncIterator<Buffer>;
  readonly #hash = createHash('sha256');
  #chunk: Buffer = Buffer.alloc(0);
  #bytes = 0;
  #lines = 0;

  constructor(
    archive: Readable,
    private readonly maxBytes = DEFAULT_MAX_BYTES,
  ) {
    this.#chunks = pipeline(archive, this.#unpacked, () => undefined)[
      Symbol.asyncIterator
    ]() as AsyncIterator<Buffer>;
  }

  async header(): Promise<ArchiveHeader> {
    const header = headerOf(this.#parse(await this.#line()));
    let least = 0;
    for (const { rows, columns, bytes = 0 } of header.dataSources.flatMap(({ tables }) => tables))
      least += rows * (2 + 3 * columns.length) + bytes;
    if (least > this.maxBytes) throw this.#tooLarge();
    return header;
  }

  /** The next `count` rows, in batches. */
  async *rows(table: string, width: number, count: number): AsyncGenerator<Batch> {
    let [batch, bytes]: [Value[][], number] = [[], 0];
    for (let index = 0; index < count; index++) {
      const line = this.#takeLine() ?? (await this.#line());
      this.#count(line);
      const row = isUtf8(line) ? rowOf(line, width) : undefined;
      if (!row)
        throw badArchive(`was altered: line ${this.#lines} is no row of the table ${shown(table)}`);
      batch.push(row);
      if ((bytes += line.length) < BATCH_BYTES && index < count - 1) continue;
      yield batch;
      [batch, bytes] = [[], 0];
    }
  }

  async skipRows({ dataSources }: ArchiveHeader): Promise<void> {
    for (const { name, columns, rows } of dataSources.flatMap(({ tables }) => tables)) {
      const batches = this.rows(name, columns.length, rows);
      while (!(await batches.next()).done);
    }
  }

  /** Throws unless the last line follows, with the checksum of all before it. */
  async end(): Promise<void> {
    const sum = this.#hash.copy().digest('hex');
    const last = this.#parse(await this.#line());
    if (!isObject(last) || last.sha256 !== sum)
      throw badArchive('was altered: its checksum is wrong');
    if (this.#chunk.length > 0 || (await this.#next()))
      throw badArchive('goes on after its last line');
  }

  close(): void {
    this.#unpacked.destroy();
  }

  #count(line: Buffer): void {
    this.#hash.update(line);
    this.#lines++;
  }

  #tooLarge(): TenancyError {
    return badArchive(
      `has more than ${this.maxBytes} bytes once it is unpacked. Raise maxBytes, or --max-bytes`,
    );
  }

  #parse(line: Buffer): unknown {
    this.#count(line);
    if (!fitsHeader(line))
      throw badArchive(`was altered: line ${this.#lines} is too large for what it must be`);
    try {
      return JSON.parse(line.toString());
    } catch {
      throw badArchive(
        this.#lines === 1
          ? 'was not made by "tenancy export"'
          : `was altered: line ${this.#lines} is not JSON`,
      );
    }
  }

  /** The next line with its line feed, if the chunk at hand has its end. */
  #takeLine(): Buffer | undefined {
    const end = this.#chunk.indexOf(LINE_FEED) + 1;
    if (end === 0) return undefined;
    const line = this.#chunk.subarray(0, end);
    this.#chunk = this.#chunk.subarray(end);
    return line;
  }

  async #line(): Promise<Buffer> {
    const parts: Buffer[] = [];
    for (let length = 0; ;) {
      const end = this.#takeLine();
      parts.push(end ?? this.#chunk);
      if ((length += (end ?? this.#chunk).length) > MAX_LINE_BYTES)
        throw badArchive(`has a line of more than ${MAX_LINE_BYTES} bytes`);
      if (end) return Buffer.concat(parts);
      const chunk = await this.#next();
      if (!chunk) throw badArchive('is cut short');
      this.#chunk = chunk;
    }
  }

  async #next(): Promise<Buffer | undefined> {
    const next = await answerWithin(this.#chunks.next(), SILENCE_MS).catch((error: unknown) => {
      throw unreadable(error, this.#bytes);
    });
    if (next.done) return undefined;
    if ((this.#bytes += next.value.length) > this.maxBytes) throw this.#tooLarge();
    return next.value;
  }
}

function unreadable(error: unknown, bytes: number): TenancyError {
  const { code, message } = error as NodeJS.ErrnoException;
  if (code === 'Z_BUF_ERROR') return badArchive('is cut short');
  if (code !== 'Z_DATA_ERROR') return badArchive(`could not be read: ${describeError(error)}`);
  const isOther = bytes === 0 && message.includes('header check');
  return badArchive(isOther ? 'is not a gzip file' : `was altered: ${message}`);
}
