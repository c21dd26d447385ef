// Sends queries on a pg client for `PostgresConnection`, by the same call that TypeORM makes. It adds
// what was put off until the next round trip: a reset, BEGIN, and the check of a fence. After an
// error that leaves the server's state unknown, it closes the socket.

import type { Readable } from 'node:stream';
import type * as pg from 'pg';
import { TenancyError } from '../../errors';
import { POSTGRES } from '../dialect';
import type { ExtraStatement, ExtraStatements } from './extra-statements';
import { BatchWriter, type Call } from './batch-writer';
import type { BindingStatements } from './binding';
import type { PreparedStatements } from './prepared-statements';

export type QueryConfig = pg.QueryConfig & { values?: unknown[]; rowMode?: 'array' };

const AS_TEXT: ExtraStatements = { before: [], after: [], asText: true };
export const WITH_VALUES: ExtraStatements = { ...AS_TEXT, asText: false };

const BEGIN = { text: 'START TRANSACTION' };
const CARRIES_BEGIN = ['select', 'insert', 'update', 'delete', 'with'];
/** Statements that read no table. A check before them could fix the isolation level too early. */
const NEEDS_NO_CHECK = /^(?:set|reset|show|begin|start|commit|end|rollback|abort|lock)$/;

/** The classes of error that a statement gets if it is gone, or if a migration has changed its types. */
const OUTDATED = /^(?:0A|22|23|26|42|XX)/;

export class PostgresWire {
  prepared: PreparedStatements | undefined;
  /** The binding of an open transaction whose fence has not been checked yet. */
  unchecked: BindingStatements | undefined;
  /** The statements that must clear what another tenant left, ahead of the next one. */
  reset: readonly ExtraStatement[] | undefined;
  readonly writer: BatchWriter;

  /** A transaction whose BEGIN has not been sent yet. */
  #opening: { binding: BindingStatements | undefined } | undefined;
  #ended = false;

  constructor(
    readonly client: pg.Client,
    private readonly onEnd: (error?: Error) => void,
  ) {
    // The writer follows one statement at a time.
    this.writer = new BatchWriter(Object.assign(client, { pipeline: false }).connection);
    client.on('error', this.#end).on('end', this.#end);
  }

  get inTransaction(): boolean {
    return this.writer.status !== 'I' || this.#opening !== undefined;
  }

  /** Defers BEGIN to the round trip of the transaction's first statement. */
  beginLater(binding: BindingStatements | undefined): void {
    this.#opening = { binding };
  }

  async beginNow(): Promise<void> {
    if (!this.#opening) return;
    const { binding } = this.#opening;
    await this.#exchange(BEGIN, { ...AS_TEXT, after: binding?.commands ?? [] });
    this.unchecked = binding;
  }

  async resetNow(): Promise<void> {
    if (this.reset) await this.#exchange({ text: 'SELECT' }, AS_TEXT);
  }

  /** Sends what a transaction has put off, for a statement that can carry nothing. */
  async openNow(): Promise<void> {
    const binding = this.#opening?.binding;
    const check = (binding ?? this.unchecked)?.check(true) ?? [];
    this.unchecked = undefined;
    if (this.#opening) {
      await this.#exchange(BEGIN, { ...AS_TEXT, after: [...(binding?.commands ?? []), ...check] });
    } else if (check[0]) await this.#exchange({ text: 'SELECT' }, { ...AS_TEXT, after: check });
    await this.resetNow();
  }

  /** @param prepares Statements may be sent as prepared ones. */
  send(config: QueryConfig, extra?: ExtraStatements, prepares = false): Promise<pg.QueryResult> {
    const parts = extra ?? (config.values?.length ? WITH_VALUES : AS_TEXT);
    const { unchecked } = this;
    if (this.#opening) {
      const { text } = config;
      if (
        extra ||
        POSTGRES.hasSeveralStatements(text) ||
        !CARRIES_BEGIN.includes(POSTGRES.firstWord(text))
      )
        return this.beginNow().then(() => this.send(config, extra, prepares));
      const { binding } = this.#opening;
      const before = binding ? [BEGIN, binding.call(true)] : [BEGIN];
      return this.#exchange(config, { ...WITH_VALUES, before }, prepares);
    }
    if (!unchecked || NEEDS_NO_CHECK.test(POSTGRES.firstWord(config.text)))
      return this.#exchange(config, parts, prepares);
    const before = [...unchecked.check(parts.asText), ...parts.before];
    return this.#exchange(config, { ...parts, before }, prepares, true);
  }

  /** @param checks The batch has the check of the fence. */
  #exchange(
    config: QueryConfig,
    parts: ExtraStatements,
    prepares = false,
    checks = false,
  ): Promise<pg.QueryResult> {
    const { writer } = this;
    const again = (mayPrepare: boolean) => this.#exchange(config, parts, mayPrepare, checks);
    if (writer.isBusy && !this.#ended) return writer.ready().then(() => again(prepares));
    const [reset, opening] = [writer.status === 'I' ? this.reset : undefined, this.#opening];
    // Later in a transaction, an outdated statement would abort it, and could not be sent again.
    const prepared = prepares && writer.status === 'I' ? this.prepared : undefined;
    const call = (writer.call = callOf(config.text, parts, reset, prepared));
    const settled = (): void => {
      writer.call = undefined;
      const { batch } = call;
      if (!batch) return;
      if (reset && (batch.finished >= reset.length || batch.extra !== call.extra))
        this.reset = undefined;
      if (checks || writer.status === 'I') this.unchecked = undefined;
      this.#opening = undefined;
    };
    return this.#callClient(call, config).then(
      (result) => {
        settled();
        if (call.batch?.isAnswered) return result;
        throw this.#close(neverSent());
      },
      async (error: Error) => {
        settled();
        if (await this.#isOutdated(call, error)) {
          // The server refused the statement before it ran, so a retry is safe.
          if (writer.status !== 'I') await this.#exchange({ text: 'ROLLBACK' }, AS_TEXT);
          this.#opening = opening;
          return again(false);
        }
        // If BEGIN itself failed, later statements would each autocommit. A failed reset is no better.
        if (call.batch && (writer.status === 'I' ? opening : reset && this.reset))
          this.#close(error);
        throw error;
      },
    );
  }

  /** Waits until the server's state is known after an error. Where it cannot be, it closes and throws. */
  async #isOutdated(
    { batch, isRefused, prepared }: Call,
    error: Error & { code?: string },
  ): Promise<boolean> {
    const { writer } = this;
    if (!batch && isRefused) return false;
    // After a client's time-out, for one, the statement may still run, or may yet be sent.
    if (!batch?.isAnswered) throw this.#close(error);
    if (batch.extra.holdsSync && writer.isBusy)
      throw this.#close(Object.assign(error, { isAnswer: !error.code?.startsWith('08') }));
    const isOutdated = batch.failedOnReuse && OUTDATED.test(error.code ?? '');
    if (batch.preparedNew || isOutdated) prepared?.forget();
    // pg reports an error before the server has said what became of the transaction.
    await writer.ready();
    if (writer.status === 'I') this.unchecked = undefined;
    return isOutdated;
  }

  #callClient(call: Call, config: QueryConfig): Promise<pg.QueryResult> {
    const { text, values, types, rowMode } = config;
    try {
      if (values && !Array.isArray(values)) throw new Error('Query values must be an array');
      // A string spares pg its copy of a config object.
      const query = types || rowMode ? ({ text, types, rowMode } as pg.QueryConfig) : text;
      return this.client.query(query, values);
    } catch (error) {
      call.isRefused = true;
      return Promise.reject(error as Error);
    }
  }

  /** pg's stream reports an error only once the server has closed its cursor. A lost one never does. */
  submitStream<T extends Readable & pg.Submittable>(stream: T): T {
    const closeCursor = stream._destroy.bind(stream);
    stream._destroy = (error, done) => {
      if (this.#ended) return done(error);
      closeCursor(error, done);
      void this.writer.ready().then(() => this.#ended && done(error));
    };
    this.client.query(stream);
    return stream;
  }

  #close(error: Error): Error {
    this.client.connection.stream.destroy();
    this.#end();
    return error;
  }

  readonly #end = (error?: Error): void => {
    this.#ended = true;
    this.onEnd(error);
  };
}

function callOf(
  text: string,
  parts: ExtraStatements,
  reset: readonly ExtraStatement[] | undefined,
  prepared: PreparedStatements | undefined,
): Call {
  const statement = parts.asText ? undefined : prepared?.ofApp(text);
  if (!reset && !statement?.question) return { text, extra: parts, prepared, statement };
  const before = [reset ?? [], parts.before, statement?.question ?? []].flat();
  // In a text with others, a statement such as VACUUM would be refused.
  const asText = parts === AS_TEXT ? POSTGRES.hasSeveralStatements(text) : parts.asText;
  return { text, extra: { ...parts, before, asText }, prepared, statement };
}

function neverSent(): TenancyError {
  return new TenancyError(
    'ISOLATION_UNSAFE',
    "Code that wraps pg's client.query() answered a statement without sending it. Its answer could be another tenant's, so remove that wrapper.",
  );
}
