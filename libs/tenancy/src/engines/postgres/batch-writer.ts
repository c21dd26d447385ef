// Stands between one pg client and its socket, below whatever wraps `client.query`. While a call of
// the library's is open, each statement that pg writes goes out as a batch with that call's binding.
// So a tracing agent may copy, comment or rebuild the query. pg hears only of the caller's statement.

import { EventEmitter, once } from 'node:events';
import type * as pg from 'pg';
import { TenancyError } from '../../errors';
import { POSTGRES } from '../dialect';
import { Batch, type BindMessage, type ParseMessage, type Protocol } from './batch';
import type { ExtraStatements } from './extra-statements';
import { rewordRefusal } from './fence-check';
import type { PreparedStatement, PreparedStatements } from './prepared-statements';

/** One call of `client.query`, until its promise settles. */
export interface Call {
  readonly text: string;
  readonly extra: ExtraStatements;
  readonly prepared: PreparedStatements | undefined;
  /** The prepared statement to use, unless an agent has changed the text or named it. */
  readonly statement: PreparedStatement | undefined;
  /** The batch that has the call's text, or else the first that was written. */
  batch?: Batch;
  /** A value could not be encoded, so nothing was written. */
  isRefused?: boolean;
}

interface Message {
  status?: string;
  fields?: (string | null)[];
}

const METHODS = [
  'query',
  'parse',
  'bind',
  'describe',
  'execute',
  'close',
  'flush',
  'sync',
] as const;

export class BatchWriter {
  /** `I` idle, `T` in a transaction, `E` in a failed one. */
  status = 'I';
  /** pg has written a statement, and the server is not yet ready for the next. */
  isBusy = false;
  /** A tenant's lease has a binding, so no statement may leave without it. */
  isGuarded = false;
  call: Call | undefined;

  readonly #events = new EventEmitter().setMaxListeners(0);
  readonly #protocol: Protocol;
  readonly #emit: (event: string, message?: unknown) => boolean;
  #batch: Batch | undefined;
  #parse: ParseMessage | undefined;
  /** The rest of pg's messages for its statement, up to Sync, are not passed on. */
  #skips = false;
  #refusal: unknown;
  #ended = false;

  constructor(private readonly connection: pg.Connection) {
    const methods = connection as unknown as Protocol;
    const protocol = (this.#protocol = Object.fromEntries(
      METHODS.map((name) => [name, methods[name].bind(connection)]),
    ) as unknown as Protocol);
    this.#emit = connection.emit.bind(connection);
    Object.assign(connection, {
      query: (text: string) => this.#write({ text }),
      parse: (message: ParseMessage) => void (this.#parse = message),
      bind: (message: BindMessage) => this.#write(this.#parse, message),
      describe: (message: object) => this.#skips || protocol.describe(message),
      execute: (message: object) => this.#skips || protocol.execute(message),
      sync: () => (this.#skips ? (this.#skips = false) : protocol.sync()),
      emit: (event: string, message?: Message) => this.#hear(event, message),
    });
  }

  /** Resolves once pg has nothing under way, or the connection has ended. */
  async ready(): Promise<void> {
    while (this.isBusy && !this.#ended) await once(this.#events, 'ready');
  }

  /** @param bind Absent for a simple query. */
  #write(parse: ParseMessage | undefined, bind?: BindMessage): void {
    const text = parse?.text ?? '';
    const { call } = this;
    this.#parse = this.#batch = undefined;
    this.isBusy = true;
    this.#skips = bind !== undefined;
    const isCalls = call !== undefined && text.includes(call.text);
    if (!isCalls && this.#needsNoBatch(text)) return this.#pass(parse, bind);
    if (!call) return this.#refuse(unbound());
    let encoded: BindMessage;
    try {
      const { values, valueMapper } = bind ?? {};
      encoded = {
        ...bind,
        values: valueMapper ? values?.map((each) => valueMapper(each)) : values,
      };
      encoded.valueMapper = undefined;
    } catch (error) {
      call.isRefused = true;
      return this.#refuse(error);
    }
    // An earlier batch of this call may have opened the transaction.
    const extra = call.batch && this.status !== 'I' ? { ...call.extra, before: [] } : call.extra;
    const batch = (this.#batch = new Batch(this.#protocol, extra, call.prepared));
    if (isCalls || !call.batch) call.batch = batch;
    if (!bind && call.extra.asText) return batch.writeText(text);
    const { stream } = this.connection;
    stream.cork();
    const isUnchanged = text === call.text && !parse?.name;
    batch.writeMessages(parse, encoded, isUnchanged ? call.statement : undefined);
    stream.uncork();
  }

  /** For a statement that is not the call's: an agent's own, or one of whoever holds the client. */
  #needsNoBatch(text: string): boolean {
    if (POSTGRES.firstWord(text) === 'set' && !POSTGRES.hasSeveralStatements(text)) return true;
    // It may be the call's statement, rewritten.
    if (this.call && !this.call.batch) return false;
    return !this.isGuarded || this.status !== 'I';
  }

  #pass(parse: ParseMessage | undefined, bind?: BindMessage): void {
    this.#skips = false;
    if (!bind) return this.#protocol.query(parse?.text ?? '');
    if (parse) this.#protocol.parse(parse);
    this.#protocol.bind(bind);
  }

  /** Sends only Sync. With the server's answer, pg gets the error. */
  #refuse(error: unknown): void {
    this.#refusal = error;
    this.#protocol.sync();
  }

  #hear(event: string, message: Message | undefined): boolean {
    const batch = this.#batch;
    if (event === 'readyForQuery') return this.#becomeReady(message);
    if (event === 'end' || event === 'error') {
      // The commit is known, whatever became of the position.
      if (batch?.hasCommitted) this.#becomeReady({ status: 'I' });
      this.#ended = true;
      this.#events.emit('ready');
    }
    return (!batch || isForPg(batch, event, message)) && this.#emit(event, message);
  }

  #becomeReady(message: Message | undefined): boolean {
    const refusal = this.#refusal;
    if (this.#batch) this.#batch.isAnswered = true;
    this.#batch = this.#refusal = undefined;
    this.status = message?.status ?? 'I';
    this.isBusy = false;
    if (refusal) this.#emit('errorMessage', refusal);
    this.#emit('readyForQuery', message);
    return this.#events.emit('ready');
  }
}

/** Notes a message of the server's in its batch. Returns whether pg should hear of it. */
function isForPg(batch: Batch, event: string, message: Message | undefined): boolean {
  const { isAtCallers } = batch;
  switch (event) {
    case 'dataRow':
      if (!isAtCallers) batch.current?.onRow?.(message?.fields ?? []);
      return isAtCallers;
    case 'rowDescription':
      return isAtCallers;
    case 'bindComplete':
      batch.bound++;
      return true;
    case 'commandComplete':
    case 'emptyQuery':
      batch.advance();
      return isAtCallers;
    case 'errorMessage':
      if (batch.hasCommitted) return false;
      batch.isAnswered = true;
      if (!isAtCallers) rewordRefusal(message as Error);
      return true;
    default:
      return true;
  }
}

function unbound(): TenancyError {
  return new TenancyError(
    'ISOLATION_UNSAFE',
    "A statement was sent on a tenant's connection by code that wraps or has kept pg's client, so it has no tenant. Send it through the data source.",
  );
}
