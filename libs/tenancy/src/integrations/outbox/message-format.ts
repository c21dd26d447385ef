// Turns a message into its row and back, and refuses what would not come back as it was given. All
// that it writes is ASCII. These forms are stored: see docs/formats.md.

import { createHash, randomUUID } from 'node:crypto';
import type { NewMessage, StoredMessage } from '../../engines/outbox/rows';
import { describeError, TenancyError, withoutPasswords } from '../../errors';
import type { TenantSnapshot } from '../../tenants/tenant-snapshot';
import type { TraceHeaders } from '../../queues/trace';

export const MAX_PAYLOAD_BYTES = 256 * 1024;
const MAX_NAME_LENGTH = 255;
const MAX_ERROR_LENGTH = 1_000;
const LONE_SURROGATE = /\p{Surrogate}/u;

/** What a handler is told beside the payload. */
export interface OutboxMessage {
  /** What `Outbox.add` resolved to. It is the same in each attempt. */
  readonly id: string;
  /** The topic that it was added with. */
  readonly topic: string;
  /** The key that it was added with, as text. */
  readonly key: string | undefined;
  /** 1 at first, and one more after each failure. */
  readonly attempt: number;
  /** When it was added, by the database's clock. */
  readonly addedAt: Date;
}

export interface Headers {
  readonly key?: string;
  /** The sender's tenant had been named, and not authorized. */
  readonly untrusted?: true;
  readonly trace?: TraceHeaders;
}

export function refusal(caller: string, problem: string, cause?: unknown): TenancyError {
  return new TenancyError('OPTIONS_INVALID', `${caller}: ${problem}.`, { cause });
}

function asciiOf(json: string): string {
  const escape = (char: string) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return json.replace(/[^ -~]/g, escape);
}

/** A key or an id as text. A number means the same as its digits. */
export function nameOf(value: unknown, caller: string, what: string): string {
  const name = Number.isFinite(value) ? String(value) : value;
  if (typeof name === 'string' && name !== '' && name.length <= MAX_NAME_LENGTH) return name;
  throw refusal(caller, `${what} must be a number, or text of 1 to ${MAX_NAME_LENGTH} characters`);
}

/** A topic as it is stored: percent-encoded, so that it needs no quoting and has no spaces. */
export function storedTopic(topic: unknown, caller: string): string {
  const isText = typeof topic === 'string' && topic.length <= MAX_NAME_LENGTH;
  const stored = isText && !LONE_SURROGATE.test(topic) ? encodeURIComponent(topic) : '';
  const quoted = stored.replaceAll("'", '%27');
  if (quoted !== '' && quoted.length <= MAX_NAME_LENGTH) return quoted;
  throw refusal(
    caller,
    `the topic must be text of 1 to ${MAX_NAME_LENGTH} characters, counted as in a URL`,
  );
}

/** Why JSON would lose or change a value without a word, as the name of its kind. */
function lossOf(value: unknown, isProperty: boolean): string | undefined {
  if (value === undefined) return isProperty ? undefined : 'undefined';
  if (typeof value === 'number') return Number.isFinite(value) ? undefined : String(value);
  const kind = Object.prototype.toString.call(value).slice(8, -1);
  return ['Object', 'Array', 'String', 'Boolean', 'Null'].includes(kind) ? undefined : kind;
}

export function storedPayload(payload: unknown, caller: string): string {
  const tooLarge = () =>
    refusal(
      caller,
      `the payload is over ${MAX_PAYLOAD_BYTES} bytes of JSON. Store the data, and send its id`,
    );
  // A lower bound on the length, so that a huge payload is refused before all of it is read.
  let length = 0;
  let isRoot = true;
  function check(this: unknown, key: string, value: unknown): unknown {
    const isProperty = !isRoot && !Array.isArray(this);
    const loss = lossOf(value, isProperty);
    const where = isRoot ? 'it' : JSON.stringify(key.slice(0, 64));
    if (loss) throw refusal(caller, `the payload is not JSON: ${where} is ${loss}`);
    isRoot = false;
    if (value !== undefined)
      length += (typeof value === 'string' ? value.length : 1) + (isProperty ? key.length : 0);
    if (length > MAX_PAYLOAD_BYTES) throw tooLarge();
    return value;
  }
  let json: string;
  try {
    json = JSON.stringify(payload, check);
  } catch (error) {
    if (error instanceof TenancyError) throw error;
    const reason = describeError(error).split('\n')[0];
    throw refusal(caller, `the payload is not JSON: ${reason}`);
  }
  if (Buffer.byteLength(json) > MAX_PAYLOAD_BYTES) throw tooLarge();
  return asciiOf(json);
}

/** The tenant column: a tenant's key and its creation. */
export function stampOf(snapshot: TenantSnapshot | undefined): string {
  return snapshot ? `${snapshot.key}@${snapshot.creation}` : '';
}

export function partsOf(stamp: string): { key: string; creation: string; isLeaving: boolean } {
  const [key = '', creation = '', leaving] = stamp.split('@');
  return { key, creation, isLeaving: leaving !== undefined };
}

/** Stands for a name that only one tenant uses, in one data source. */
export function hashOf(source: string, stamp: string, ...names: string[]): string {
  const text = JSON.stringify([source, stamp, ...names]);
  return createHash('sha256').update(text).digest('hex').slice(0, 32);
}

export function newMessage(
  source: string,
  tenant: string,
  { topic, payload }: Pick<NewMessage, 'topic' | 'payload'>,
  headers: Headers,
): NewMessage {
  return {
    id: randomUUID(),
    tenant,
    topic,
    key_hash: headers.key === undefined ? null : hashOf(source, tenant, headers.key),
    headers: asciiOf(JSON.stringify(headers)),
    payload,
  };
}

export function headersOf({ headers }: StoredMessage): Headers {
  return headers === '{}' ? {} : (JSON.parse(headers) as Headers);
}

export function describeMessage(stored: StoredMessage, { key }: Headers): OutboxMessage {
  const { id, topic, attempts, added_at } = stored;
  return {
    id,
    topic: topic.includes('%') ? decodeURIComponent(topic) : topic,
    key,
    attempt: attempts + 1,
    addedAt: new Date(added_at),
  };
}

/** The error column: a failure's code or class, and its message. */
export function storedError(error: unknown): string {
  const { code, name = 'Error' } = (error instanceof Error ? error : {}) as NodeJS.ErrnoException;
  const kind = error instanceof TenancyError ? code : name;
  const message = withoutPasswords(describeError(error).slice(0, 10 * MAX_ERROR_LENGTH));
  return asciiOf(JSON.stringify([String(kind).slice(0, 64), message.slice(0, MAX_ERROR_LENGTH)]));
}

/** A failure that no handler has thrown. Its name is all that the admin API shows. */
export function named(name: string, message: string): Error {
  return Object.assign(new Error(message), { name });
}

export function errorOf({ error }: StoredMessage): { kind: string; message: string } | undefined {
  if (error === null) return undefined;
  const [kind, message] = JSON.parse(error) as [string, string];
  return { kind, message };
}
