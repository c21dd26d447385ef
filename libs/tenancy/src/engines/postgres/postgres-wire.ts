// Sends queries on a pg client for `PostgresConnection`, and tracks the server's transaction
// status. After an error that leaves that status unknown, it closes the socket.

import { EventEmitter, once } from 'node:events';
import type { Readable } from 'node:stream';
import type * as pg from 'pg';
import { firstWord, hasSeveralStatements } from '../statements';
import type { BatchQueryClass, ExtraStatements } from './batch-query';
import type { BindingStatements } from './binding';
import { rewordRefusal } from './fence-check';
import type { PreparedStatements } from './prepared-statements';

export type QueryConfig = pg.QueryConfig & { values?: unknown[] };

const AS_TEXT: ExtraStatements = { before: [], after: [], asText: true };
const WITH_VALUES: ExtraStatements = { ...AS_TEXT, asText: false };

const BEGIN = { text: 'START TRANSACTION' };
const CARRIES_BEGIN = ['select', 'insert', 'update', 'delete', 'with'];
/** Statements that read no table. A check before them could fix the isolation level too early. */
const NEEDS_NO_CHECK = /^(?:set|reset|show|begin|start|commit|end|rollback|abort|lock)$/;

/** The classes of error that a statement gets if it is gone, or if a migration has changed its types. */
const OUTDATED = /^(?:0A|22|23|26|42|XX)/;

export class PostgresWire {
  /** `I` idle, `T` in a transaction, `E` in a failed one. */
  status = 'I';
  /** The log position that came with the last answer. */
  position: string | undefined;
  prepared: PreparedStatements | undefined;
  /** The binding of an open transaction whose fence has not been checked yet. */
  unchecked: BindingStatements | undefined;

  readonly #events = new EventEmitter();
  /** A transaction whose BEGIN has not been sent yet. */
  #opening: { binding: BindingStatements | undefined } | undefined;
  #awaitingReady = false;
  #ended = false;
  /** How many statements of the current query the server has given their values. */
  #bound = 0;

  constructor(
    readonly client: pg.Client,
    private readonly BatchQuery: BatchQueryClass,
    onEnd: (error?: Error) => void,
  ) {
    const ended = (error?: Error): void => {
      this.#ended = true;
      onEnd(error);
      this.#events.emit('ready');
    };
    client.on('error', ended).on('end', ended);
    client.connection.on('bindComplete', () => this.#bound++);
    client.connection.prependListener('readyForQuery', ({ status }: { status: string }) => {
      this.status = status;
      if (status === 'I') this.unchecked = undefined;
      this.#awaitingReady = false;
      this.#events.emit('ready');
    });
  }

  get inTransaction(): boolean {
    return this.status !== 'I' || this.#opening !== undefined;
  }

  /** Defers BEGIN to the round trip of the transaction's first statement. */
  beginLater(binding: BindingStatements | undefined): void {
    this.#opening = { binding };
  }

  async beginNow(): Promise<void> {
    if (!this.#opening) return;
    const { binding } = this.#opening;
    await this.#opened(this.#exchange(BEGIN, { ...AS_TEXT, after: binding?.commands ?? [] }));
    this.unchecked = binding;
  }

  /** Sends what a transaction has put off, for a statement that can carry nothing. */
  async openNow(): Promise<void> {
    const binding = this.#opening?.binding;
    const check = (binding ?? this.unchecked)?.check(true) ?? [];
    this.unchecked = undefined;
    if (this.#opening) {
      const after = [...(binding?.commands ?? []), ...check];
      await this.#opened(this.#exchange(BEGIN, { ...AS_TEXT, after }));
    } else if (check[0]) await this.#exchange({ text: 'SELECT' }, { ...AS_TEXT, after: check });
  }

  /** @param prepares Statements may be sent as prepared ones. */
  send(config: QueryConfig, extra?: ExtraStatements, prepares = false): Promise<pg.QueryResult> {
    if (!this.#opening) return this.#exchange(config, this.#withCheck(config, extra), prepares);
    if (
      extra ||
      hasSeveralStatements(config.text) ||
      !CARRIES_BEGIN.includes(firstWord(config.text))
    ) {
      return this.beginNow().then(() => this.send(config, extra, prepares));
    }
    const { binding } = this.#opening;
    const before = binding ? [BEGIN, binding.call(true)] : [BEGIN];
    return this.#opened(this.#exchange(config, { ...WITH_VALUES, before }, prepares));
  }

  #withCheck(config: QueryConfig, extra?: ExtraStatements): ExtraStatements | undefined {
    if (!this.unchecked || NEEDS_NO_CHECK.test(firstWord(config.text))) return extra;
    const parts = extra ?? (config.values?.length ? WITH_VALUES : AS_TEXT);
    const before = [...this.unchecked.check(parts.asText), ...parts.before];
    this.unchecked = undefined;
    return { ...parts, before };
  }

  #opened(answer: Promise<pg.QueryResult>): Promise<pg.QueryResult> {
    this.#opening = undefined;
    return answer.catch((error: unknown) => {
      // If BEGIN itself failed, later statements would each autocommit, so close the connection.
      if (this.status === 'I') this.client.connection.stream.destroy();
      throw error;
    });
  }

  #exchange(
    config: QueryConfig,
    extra?: ExtraStatements,
    prepares = false,
  ): Promise<pg.QueryResult> {
    const parts = extra ?? (config.values?.length ? WITH_VALUES : AS_TEXT);
    // Later in a transaction, an outdated statement would abort it, and could not be sent again.
    const statements = prepares && this.status === 'I' ? this.prepared : undefined;
    this.#bound = 0;
    return new Promise((resolve, reject) => {
      const query = new this.BatchQuery(config, parts, statements, (error, result) => {
        this.position = query.trailer;
        if (!error) return resolve(result);
        if (query.failedInExtra()) rewordRefusal(error);
        const { severity, code = '' } = error as pg.DatabaseError;
        // After an error that is not the server's, such as a client timeout, its state is
        // unknown.
        if (!severity || parts.holdsSync) this.client.connection.stream.destroy();
        if (parts.holdsSync) return reject(error);
        const outdated = query.failedOnReuse(this.#bound) && OUTDATED.test(code);
        if (query.preparedNew || outdated) statements?.forget();
        const done = query.resultIfDone();
        // pg reports an error before the server has said what became of the transaction.
        void this.ready().then(async () => {
          if (done) return resolve(done);
          if (!outdated) return reject(error);
          // The server refused the statement before it ran, and rolled back, so a retry is safe.
          if (this.status !== 'I')
            await this.#exchange({ text: 'ROLLBACK' }).catch(() => undefined);
          resolve(this.#exchange(config, extra));
        });
      });
      this.#submit(query);
    });
  }

  /** pg's stream reports an error only once the server has closed its cursor. A lost one never does. */
  submitStream<T extends Readable & pg.Submittable>(stream: T): T {
    const closeCursor = stream._destroy.bind(stream);
    stream._destroy = (error, done) => {
      if (this.#ended) return done(error);
      closeCursor(error, done);
      void this.ready().then(() => this.#ended && done(error));
    };
    return this.#submit(stream);
  }

  #submit<T extends pg.Submittable>(query: T): T {
    this.#awaitingReady = true;
    return this.client.query(query);
  }

  async ready(): Promise<void> {
    if (this.#awaitingReady && !this.#ended) await once(this.#events, 'ready');
  }
}
