// A row as a line of an archive. A large value is escaped and unescaped in pieces, and so is never a
// string on the heap.
import { StringDecoder } from 'node:string_decoder';
import { type Batch, LARGE_BYTES, type Value } from '../engines/transfer/tables';

const [QUOTE, BACKSLASH] = [0x22, 0x5c];
const SPACES = [0x20, 0x09, 0x0d, 0x0a];
const ESCAPES = new Map(
  Object.entries({
    '"': '"',
    '\\': '\\',
    '/': '/',
    b: '\b',
    f: '\f',
    n: '\n',
    r: '\r',
    t: '\t',
  }).map(([letter, meant]) => [letter.charCodeAt(0), meant.charCodeAt(0)]),
);
/** A surrogate pair, or any one unit. */
const UNICODE_ESCAPE =
  /^\\u(?:[dD][89abAB][\da-fA-F]{2}\\u[dD][c-fC-F][\da-fA-F]{2}|[\da-fA-F]{4})/;

/** The pieces of a row's line. */
export function* lineOf(row: Batch[number]): Generator<string> {
  if (!row.some((value) => Buffer.isBuffer(value))) {
    yield `${JSON.stringify(row)}\n`;
    return;
  }
  for (const [index, value] of row.entries()) {
    const before = index === 0 ? '[' : ',';
    if (!Buffer.isBuffer(value)) {
      yield before + JSON.stringify(value);
      continue;
    }
    yield `${before}"`;
    const decoder = new StringDecoder();
    for (let at = 0; at < value.length; at += LARGE_BYTES)
      yield JSON.stringify(decoder.write(value.subarray(at, at + LARGE_BYTES))).slice(1, -1);
    yield '"';
  }
  yield ']\n';
}

/** The values of a line, or nothing unless it is an array of `width` strings and nulls. */
export function rowOf(line: Buffer, width: number): Value[] | undefined {
  try {
    const row: unknown =
      line.length > LARGE_BYTES ? scan(line, width) : JSON.parse(line.toString());
    const isValue = (value: unknown) =>
      value === null || typeof value === 'string' || Buffer.isBuffer(value);
    return Array.isArray(row) && row.length === width && row.every(isValue) ? row : undefined;
  } catch {
    return undefined;
  }
}

/** It stops at the first byte that a row of that width cannot have. */
function scan(line: Buffer, width: number): Value[] | undefined {
  let at = 0;
  const takes = (text: string) => {
    while (SPACES.includes(line[at] ?? 0)) at++;
    const isThere = line.toString('latin1', at, at + text.length) === text;
    if (isThere) at += text.length;
    return isThere;
  };
  const row: Value[] = [];
  for (let before = '['; row.length < width && takes(before); before = ',') {
    if (takes('null')) {
      row.push(null);
      continue;
    }
    if (!takes('"')) return undefined;
    const start = at;
    while (at < line.length && line[at] !== QUOTE) at += line[at] === BACKSLASH ? 2 : 1;
    const text = line.subarray(start, at++);
    row.push(
      text.length > LARGE_BYTES ? unescaped(text) : (JSON.parse(`"${text.toString()}"`) as string),
    );
  }
  return takes(']') && takes('') && at === line.length ? row : undefined;
}

/** It writes over `text`, which never gets longer. */
function unescaped(text: Buffer): Buffer {
  let length = 0;
  for (let at = 0; at < text.length;) {
    const byte = text[at] ?? 0;
    const meant = byte === BACKSLASH ? ESCAPES.get(text[at + 1] ?? 0) : byte;
    if (byte < 0x20) throw new SyntaxError('A control character is not escaped');
    if (meant !== undefined) {
      text[length++] = meant;
      at += byte === BACKSLASH ? 2 : 1;
      continue;
    }
    const [escape] = UNICODE_ESCAPE.exec(text.toString('latin1', at, at + 12)) ?? [];
    if (!escape) throw new SyntaxError('An escape is not known');
    length += text.write(JSON.parse(`"${escape}"`) as string, length);
    at += escape.length;
  }
  return text.subarray(0, length);
}
