// A pg query that sends extra statements, such as the binding, in the round trip of the caller's
// statement. The caller gets only its own result. This relies on the internals of pg's `Query`.

import type * as pg from 'pg';
import type { PreparedStatements } from './prepared-statements';

export interface ExtraStatement {
  text: string;
  values?: string[];
}

/** The statements to send before and after the caller's, in the same round trip. */
export interface ExtraStatements {
  before: readonly ExtraStatement[];
  after: readonly ExtraStatement[];
  /**
   * Joins all into one simple query. The caller's text may then hold several statements, but no
   * parameters.
   */
  asText: boolean;
  /** The last statement only reads the log position, so its failure does not undo the commit. */
  endsWithPosition?: boolean;
  /**
   * Sends Sync only once all have succeeded. After an error the socket is closed instead, which makes
   * a pooler drop its backend.
   */
  holdsSync?: boolean;
}

interface Wire {
  parse(message: { text: string; name?: string }): void;
  bind(message: { values?: string[]; statement?: string }): void;
  describe(message: object): void;
  close(message: { type: 'S'; name: string }): void;
  execute(message: object): void;
  flush(): void;
  sync(): void;
}

/** The part of pg's Query that its client drives; pg's types leave it out. */
interface QueryInternals extends pg.Submittable {
  _results: pg.QueryResult;
  queryMode: string | undefined;
  prepare(wire: Wire): void;
  handleRowDescription(message: unknown): void;
  handleDataRow(message: { fields: (string | null)[] }): void;
  handleCommandComplete(message: unknown, wire: Wire): void;
  handleEmptyQuery(wire: Wire): void;
}

type Callback = (error: Error | null, result: pg.QueryResult) => void;
type QueryClass = new (
  config: string | object,
  values: unknown,
  callback: Callback,
) => QueryInternals;

/** The connection's prepared statements, and the search path of the caller's statement. */
export interface Preparing {
  statements: PreparedStatements;
  path: string | undefined;
}

interface BatchQuery extends pg.Submittable {
  /** The first value of the last row that the statements after the caller's returned. */
  readonly trailer: string | undefined;
  /** Whether this query prepared a statement for the first time. */
  readonly preparedNew: boolean;
  /** After an error: whether it came from a statement that was prepared earlier. */
  failedOnReuse(): boolean;
  /** After an error: whether it came from a statement of the library's. */
  failedInExtra(): boolean;
  /** After an error: the caller's result, if only the read of the log position failed. */
  resultIfDone(): pg.QueryResult | undefined;
}

export type BatchQueryClass = new (
  config: pg.QueryConfig,
  extra: ExtraStatements,
  preparing: Preparing | undefined,
  callback: Callback,
) => BatchQuery;

/**
 * Subclasses the `Query` of the pg in use. Everything before one Sync message is one implicit
 * transaction, so a local setting sent ahead of a statement applies to it and is gone afterwards.
 */
export function batchQueryClass(Query: unknown): BatchQueryClass {
  return class extends (Query as QueryClass) implements BatchQuery {
    trailer: string | undefined;
    preparedNew = false;
    /** Whether each statement, in the order sent, was prepared earlier. */
    readonly #reused: boolean[] = [];
    #wire!: Wire;
    #finished = 0;

    constructor(
      config: pg.QueryConfig,
      private readonly extra: ExtraStatements,
      private readonly preparing: Preparing | undefined,
      callback: Callback,
    ) {
      const { before, after, asText } = extra;
      // The line break ends a comment that the caller's text may end in.
      const text = asText
        ? [...before, config, ...after].map((s) => s.text).join('\n;')
        : config.text;

      const { values, types, rowMode } = config as pg.QueryConfig & { rowMode?: string };
      // Avoid a config object, which pg is slow to copy. Drop `name` too, or pg would take the
      // answers to the extra statements for those to the named one.
      super(types || rowMode ? { text, types, rowMode } : text, values, callback);
      if (!asText) this.queryMode = 'extended';
    }

    failedOnReuse(): boolean {
      return this.#reused[this.#finished] === true;
    }

    failedInExtra(): boolean {
      return !this.#isCallersResult();
    }

    resultIfDone(): pg.QueryResult | undefined {
      const { before, after, endsWithPosition } = this.extra;
      return endsWithPosition && this.#finished >= before.length + after.length
        ? this._results
        : undefined;
    }

    override prepare(wire: Wire): void {
      this.#wire = wire;
      const { preparing } = this;
      this.#send(this.extra.before);
      if (!preparing?.statements.takesCallers) {
        this.#reused.push(false);
        return super.prepare(wire);
      }
      // Let pg encode the values, but name the statement here: pg's cache of names is unbounded.
      let statement: string | undefined;
      super.prepare({
        parse: ({ text }) => (statement = this.#parse(text, preparing.path)),
        bind: (message) => wire.bind({ ...message, statement }),
        describe: (message) => wire.describe(message),
        close: () => undefined,
        execute: (message) => wire.execute(message),
        flush: () => wire.flush(),
        sync: () => wire.sync(),
      });
    }

    /** Overrides the step in which pg executes the statement and sends Sync. */
    _getRows(wire: Wire): void {
      wire.execute({});
      this.#send(this.extra.after);
      if (this.extra.holdsSync) wire.flush();
      else wire.sync();
    }

    override handleRowDescription(message: unknown): void {
      if (this.#isCallersResult()) super.handleRowDescription(message);
    }

    override handleDataRow(message: { fields: (string | null)[] }): void {
      if (this.#isCallersResult()) super.handleDataRow(message);
      else if (this.#finished > this.extra.before.length) this.trailer = message.fields[0] ?? '';
    }

    override handleCommandComplete(message: unknown, wire: Wire): void {
      if (this.#isCallersResult()) super.handleCommandComplete(message, wire);
      const { before, after, holdsSync } = this.extra;
      if (++this.#finished > before.length + after.length && holdsSync) wire.sync();
    }

    override handleEmptyQuery(): void {
      this.#finished++;
    }

    #send(statements: readonly ExtraStatement[]): void {
      for (const { text, values } of statements) {
        this.#wire.bind({ values, statement: this.#parse(text) });
        this.#wire.execute({});
      }
    }

    /** Returns the statement's name, if it is a prepared one. */
    #parse(text: string, path?: string): string | undefined {
      const { name, closeFirst } = this.preparing?.statements.prepare(text, path) ?? {};
      const isReused = name !== undefined && !closeFirst;
      this.#reused.push(isReused);
      if (closeFirst) this.preparedNew = true;
      for (const old of closeFirst ?? []) this.#wire.close({ type: 'S', name: old });
      if (!isReused) this.#wire.parse({ text, name });
      return name;
    }

    #isCallersResult(): boolean {
      const { before, after } = this.extra;
      return after.length > 0 ? this.#finished === before.length : this.#finished >= before.length;
    }
  };
}
