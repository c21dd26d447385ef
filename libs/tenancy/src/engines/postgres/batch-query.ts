// A pg query that sends extra statements, such as the binding, in the round trip of the caller's
// statement. The caller gets only its own result. This relies on the internals of pg's `Query`.

import { performance } from 'node:perf_hooks';
import type * as pg from 'pg';
import type { PreparedStatement, PreparedStatements, ResultShape } from './prepared-statements';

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
  _result: pg.QueryResult & {
    _types: { getTypeParser(type: number, format: string): unknown };
    _parsers: unknown[];
    _prebuiltEmptyResultObject: unknown;
  };
  _accumulateRows: boolean;
  text: string;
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

interface BatchQuery extends pg.Submittable {
  /** The first value of the last row that the statements after the caller's returned. */
  readonly trailer: string | undefined;
  /** Whether this query prepared a statement for the first time. */
  readonly preparedNew: boolean;
  /**
   * After an error: whether the server refused a statement that was prepared earlier, before it ran.
   * @param bound How many of the statements the server has given their values.
   */
  failedOnReuse(bound: number): boolean;
  /** After an error: whether it came from a statement of the library's. */
  failedInExtra(): boolean;
  /** After an error: the caller's result, if only the read of the log position failed. */
  resultIfDone(): pg.QueryResult | undefined;
}

export type BatchQueryClass = new (
  config: pg.QueryConfig,
  extra: ExtraStatements,
  prepared: PreparedStatements | undefined,
  callback: Callback,
) => BatchQuery;

/** How long the event loop has had nothing to do. Unlike the clock, it leaves out the app's own work. */
function idleMs(): number {
  return performance.nodeTiming.idleTime;
}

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
    /** The caller's statement, if it is a prepared one. */
    #statement: PreparedStatement | undefined;
    #idleBefore = 0;
    #wire!: Wire;
    #finished = 0;

    constructor(
      config: pg.QueryConfig,
      private readonly extra: ExtraStatements,
      private readonly prepared: PreparedStatements | undefined,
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

    failedOnReuse(bound: number): boolean {
      return bound === this.#finished && this.#reused[bound] === true;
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
      const statement = (this.#statement = this.prepared?.ofApp(this.text));
      // These go first, since the server skips whatever follows an error.
      this.prepared?.closeDropped((name) => wire.close({ type: 'S', name }));
      this.#send(this.extra.before);
      if (!statement) {
        this.#reused.push(false);
        return super.prepare(wire);
      }
      this.#idleBefore = idleMs();
      const { shape } = statement;
      if (shape) this.#expect(shape);
      // Let pg encode the values, but name the statement here: pg's cache of names is unbounded.
      super.prepare({
        parse: ({ text }) => this.#parse(text, statement),
        bind: (message) => wire.bind({ ...message, statement: statement.name }),
        describe: (message) => shape ?? wire.describe(message),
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
      if (!this.#isCallersResult()) return;
      super.handleRowDescription(message);
      const { fields, _prebuiltEmptyResultObject: emptyRow } = this._result;
      if (this.#statement && emptyRow) this.#statement.shape = { fields, emptyRow };
    }

    override handleDataRow(message: { fields: (string | null)[] }): void {
      if (this.#isCallersResult()) super.handleDataRow(message);
      else if (this.#finished > this.extra.before.length) this.trailer = message.fields[0] ?? '';
    }

    override handleCommandComplete(message: unknown, wire: Wire): void {
      if (this.#isCallersResult()) {
        this.#statement?.ran(idleMs() - this.#idleBefore);
        super.handleCommandComplete(message, wire);
      }
      const { before, after, holdsSync } = this.extra;
      if (++this.#finished > before.length + after.length && holdsSync) wire.sync();
    }

    override handleEmptyQuery(): void {
      this.#finished++;
    }

    /** Does what pg does with a description. The parsers are looked up anew: an app may change them. */
    #expect({ fields, emptyRow }: ResultShape): void {
      const result = this._result;
      result.fields = fields;
      result._parsers = fields.map(({ dataTypeID, format }) =>
        result._types.getTypeParser(dataTypeID, format),
      );
      result._prebuiltEmptyResultObject = emptyRow;
      this._accumulateRows = true;
    }

    #send(statements: readonly ExtraStatement[]): void {
      for (const { text, values } of statements) {
        const statement = this.prepared?.own(text);
        this.#parse(text, statement);
        this.#wire.bind({ values, statement: statement?.name });
        this.#wire.execute({});
      }
    }

    /** Sends Parse, unless the statement was prepared earlier. */
    #parse(text: string, statement: PreparedStatement | undefined): void {
      this.#reused.push(statement?.isParsed === true);
      if (!statement) return this.#wire.parse({ text });
      if (statement.isParsed) return;
      this.preparedNew = statement.isParsed = true;
      // The server may still have one of that name. If not, closing it is no error.
      this.#wire.close({ type: 'S', name: statement.name });
      this.#wire.parse({ text, name: statement.name });
    }

    #isCallersResult(): boolean {
      const { before, after } = this.extra;
      return after.length > 0 ? this.#finished === before.length : this.#finished >= before.length;
    }
  };
}
