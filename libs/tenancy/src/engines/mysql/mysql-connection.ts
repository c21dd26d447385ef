// A MySQL or MariaDB connection. The server has no setting that ends with a statement, so `bind`
// sets the database and variables of the database session at the start of each lease, unless they
// are known to be set already. A connection whose state is unknown is reset before its next use.

import { once } from 'node:events';
import { performance } from 'node:perf_hooks';
import type { Readable } from 'node:stream';
import type * as mysql from 'mysql2';
import type { DataSource, QueryRunner } from 'typeorm';
import { TenancyError } from '../../errors';
import type { Binding, Connection, Role, Rows } from '../connection';
import type { Fence } from '../fence';
import { type DriverSocket, SerialConnection } from '../serial-connection';
import { MYSQL } from '../dialect';
import { type TransactionControl } from '../transaction-control';
import { LoginState } from './login-state';
import { MysqlServer } from './mysql-server';
import { checkOwnFence, checkRowFence } from './fence-check';
import { TENANT_VARIABLE } from './names';
import { identifier, literal } from './quoting';
import { withSequencesIn } from './sequence-names';

const IN_TRANSACTION_FLAG = 1;
const INVALID_VIEW = 1356;
/** Statements that run unguarded when a read-only method has joined a read-write transaction. */
const NEVER_NARROWED: readonly (TransactionControl | undefined)[] = [
  'commit',
  'rollback',
  'savepoint',
  'release',
  'rollbackTo',
];

const READS_DIAGNOSTICS =
  /\b(?:found_rows|row_count|warnings|errors|(?:warning|error)_count|diagnostics|call)\b/i;
/** A statement that opens a table replaces the diagnostics. */
const NAMES_TABLE = /\b(?:from|into|update)\b/i;

/** Rows as arrays of text, whatever the app's options say. */
const AS_TEXT = {
  rowsAsArray: true,
  nestTables: false,
  typeCast: (field: { string(): string | null }) => field.string(),
};

/** What the last binding has set. */
interface DatabaseSession {
  database: string;
  variables: string;
  tenant?: string;
  readOnly: boolean;
}

type Payload = string | mysql.QueryOptions;
type Answer = [rows: unknown, fields: unknown];
type Callback = (error: Error | null, rows?: unknown, fields?: unknown) => void;

/**
 * The last statement's header, unless it returned rows. A header is a result with no fields; its
 * class cannot tell, since a minifier renames that.
 */
function lastHeaderOf([rows, fields]: Answer): mysql.ResultSetHeader | undefined {
  if (!Array.isArray(rows)) return rows as mysql.ResultSetHeader | undefined;
  const isHeader = Array.isArray(fields) && fields.at(-1) === undefined;
  return isHeader ? (rows.at(-1) as mysql.ResultSetHeader) : undefined;
}

export class MysqlConnection extends SerialConnection implements Connection {
  readonly server = new MysqlServer((sql) => this.enqueue(() => this.#rows(sql)));
  readonly #login = new LoginState();
  /** The database that the connection logs in to. */
  readonly #home: string | undefined;
  #session: DatabaseSession = { database: '', variables: '', readOnly: false };
  /** Nothing has run since the last binding that could have changed it. */
  #isStillBound = false;
  #transaction: 'none' | 'open' | 'aborted' = 'none';
  #checkedFence = false;
  /** The server still has the warnings and row counts of another tenant's SELECT. */
  #hasOthersDiagnostics = false;

  constructor(
    private readonly client: mysql.Connection,
    onLost: () => void,
  ) {
    super(MYSQL, onLost);
    this.#home = client.config.database;
    client.on('error', () => this.lost()).on('end', () => this.lost());
  }

  async open(): Promise<void> {
    const [greeting] = (await once(this.client, 'connect')) as Parameters<MysqlServer['identify']>;
    await this.server.identify(greeting);
    await this.enqueue(() => this.#login.read((sql) => this.#rows(sql), this.server.flavour));
    this.#session.variables = this.#variables(false);
  }

  bind(binding: Binding): Promise<void> | undefined {
    const hasChanged = this.changeTenant(binding);
    const { database = '', tenant, timeoutMs } = binding.settings;
    const variables = this.#variables(binding.readOnly, tenant, timeoutMs);
    const unchanged = variables === this.#session.variables && database === this.#session.database;
    if (unchanged && !hasChanged && (this.#isStillBound || !binding.settings.shared))
      return undefined;
    return this.enqueue(async () => {
      // If any step fails, the state of the database session is unknown.
      this.dirty = true;
      const resets = hasChanged && (await this.#mayHaveState());
      if (resets) await this.#logInAgain(database);
      else this.#hasOthersDiagnostics ||= hasChanged;
      const isSchemaTenant = binding.settings.shared && tenant === undefined && !resets;
      if (database && (isSchemaTenant || database !== this.#session.database)) {
        await this.#send(`USE ${identifier(database)}`);
      }
      if (!this.#session.variables) await this.#send(`${variables}, ${this.#login.modeAssignment}`);
      else if (tenant !== undefined || variables !== this.#session.variables)
        await this.#send(variables);
      this.#session = { database, variables, tenant, readOnly: binding.readOnly };
      this.#isStillBound = true;
      this.dirty = false;
    });
  }

  override trackState(sql: string, raw: boolean): void {
    // Only a statement of its own can change the database. A function or trigger can set a variable.
    this.#isStillBound &&=
      !raw && (this.#session.tenant === undefined || !MYSQL.mayWrite(sql, true));
    super.trackState(sql, raw);
  }

  runner(dataSource: DataSource, binding: Binding): QueryRunner {
    // A runner that has a connection never asks its driver for one.
    const databaseConnection = this.#facade(binding);
    return Object.assign(dataSource.driver.createQueryRunner('master'), { databaseConnection });
  }

  async select(sql: string, parameters: unknown[], binding: Binding): Promise<Rows> {
    const [rows] = await this.#query(sql, parameters, binding);
    return { rows: Array.isArray(rows) ? rows : [] };
  }

  stream(sql: string, parameters: unknown[] | undefined, binding: Binding): Promise<Readable> {
    return this.enqueueStream((handOver) =>
      this.#guarded(sql, binding, async () => {
        const query = this.client.query(this.#withSequences(sql, binding), parameters);
        const stream = query.stream();
        // A query without a callback is not told of a lost socket: mysql2 tells only the
        // connection.
        const broke = (error: Error): void => void stream.destroy(error);
        this.client.once('error', broke);
        handOver(stream);
        await new Promise((resolve) => {
          query.on('end', resolve).on('error', () => undefined);
          stream.on('close', () => this.usable || resolve(undefined));
        });
        this.client.off('error', broke);
      }),
    );
  }

  expose(binding: Binding): Promise<unknown> {
    this.dirty = true;
    const narrowed = binding.readOnly && !this.#session.readOnly;
    return Promise.resolve(narrowed ? this.#facade(binding) : this.client);
  }

  position(role: Role): Promise<string> {
    return this.server.position(role);
  }

  /** Always unknown: reading the lag needs a replication privilege. */
  replayAge(): Promise<undefined> {
    return Promise.resolve(undefined);
  }

  ping(): Promise<unknown> {
    return this.enqueue(() => this.#send('DO 0'));
  }

  async close(): Promise<void> {
    const wasUsable = this.usable;
    this.usable = false;
    const stream = this.socket;
    // Waiting for the server to hang up keeps its count of connections within the budget.
    const closed = stream.destroyed || new Promise((resolve) => stream.once('close', resolve));
    if (wasUsable && this.idle) this.client.end(() => undefined);
    else stream.destroy();
    await closed;
  }

  protected override get socket(): DriverSocket {
    return (this.client as unknown as { stream: DriverSocket }).stream;
  }

  get inTransaction(): boolean {
    return this.#transaction !== 'none';
  }

  protected reset(): Promise<void> {
    return this.#logInAgain('');
  }

  /** It rolls back, and drops variables, locks and temporary tables. The next binding sets the mode. */
  async #logInAgain(wanted: string): Promise<void> {
    const { client } = this;
    const { initConnect } = this.#login;
    const database = initConnect.length > 0 ? '' : wanted;
    await new Promise<void>((resolve, reject) =>
      client.changeUser({ database }, (error) => (error ? reject(error) : resolve())),
    ).finally(() => (client.config.database = this.#home));
    this.#transaction = 'none';
    this.#hasOthersDiagnostics = false;
    this.#session = { database, variables: '', readOnly: false };
    for (const statement of initConnect) await this.#send(statement);
  }

  async #mayHaveState(): Promise<boolean> {
    const { state } = this;
    const { ranCode } = state;
    if (!ranCode && !state.knowsViews) {
      const startedAt = performance.now();
      // The views that confine row tenants call only the library's functions.
      const ofApp = this.#session.tenant === undefined ? '' : "AND check_option = 'NONE'";
      const viewsOf = (database: string) =>
        `SELECT table_name FROM information_schema.views WHERE table_schema = ${database} ${ofApp}`;
      const rows = await this.#rows(
        `${viewsOf('DATABASE()')} UNION ${viewsOf(literal(this.#home ?? ''))}`,
      );
      state.learnViews(rows.flat(), performance.now() - startedAt);
    }
    const mayHave = ranCode || state.readView;
    state.clear();
    return mayHave;
  }

  #variables(readOnly: boolean, tenant?: string, timeoutMs?: string): string {
    const owner = `${TENANT_VARIABLE} = ${tenant ? literal(tenant) : 'NULL'}`;
    return `SET ${owner}, ${this.#login.assignments(readOnly, timeoutMs)}`;
  }

  /** A stand-in for the mysql2 client. TypeORM 1 uses its promise API, and 0.3 its callback. */
  #facade(binding: Binding): object {
    const query = this.untilReleased((payload: Payload, values?: unknown) =>
      this.#query(payload, values, binding),
    );
    return {
      promise: () => ({ query }),
      query(payload: Payload, values: unknown, callback: Callback): void {
        query(payload, values).then((answer) => callback(null, ...answer), callback);
      },
    };
  }

  #query(payload: Payload, values: unknown, binding: Binding): Promise<Answer> {
    const sql = typeof payload === 'string' ? payload : payload.sql;
    const text = this.#withSequences(sql, binding);
    const sent =
      text === sql ? payload : { ...(typeof payload === 'object' && payload), sql: text };
    const send = () => this.#send(sent, values);
    // MariaDB takes a fence's view for invalid if the statement waited for the RENAME that put it
    // there. The statement has changed nothing, and a second try gets the fence's own refusal.
    const again = (error: mysql.QueryError) => {
      if (error.errno !== INVALID_VIEW || MYSQL.commitsInParts(sql)) throw error;
      return send();
    };
    const work = () => send().catch(again);
    const fenced = text === sql ? work : () => checkRowFence(this.#ask).then(work);
    return this.enqueue(() => this.#guarded(sql, binding, fenced));
  }

  #withSequences(sql: string, { settings: { tables } }: Binding): string {
    return tables && this.server.flavour === 'mariadb' ? withSequencesIn(tables, sql) : sql;
  }

  async #guarded<T>(sql: string, binding: Binding, work: () => Promise<T>): Promise<T> {
    if (this.#transaction === 'aborted' && !MYSQL.isPlain('rollback', sql)) {
      throw new TenancyError(
        'TRANSACTION_ABORTED',
        'The database rolled the transaction back, after a deadlock for one. Let that error through, and run the transaction again.',
      );
    }
    if (this.#hasOthersDiagnostics) await this.#clearDiagnosticsFor(sql);
    if (binding.fence) await this.#checkFence(binding.fence, sql);
    if (!binding.readOnly || this.#session.readOnly) return work();
    if (NEVER_NARROWED.includes(MYSQL.controlOf(sql))) return work();
    // An open transaction cannot become read-only. So detect writes by their SQL keywords, and roll
    // back to a savepoint to undo what a function writes.
    if (MYSQL.isWrite(sql)) throw Object.assign(new Error('The statement writes'), { errno: 1792 });
    await this.#send('SAVEPOINT tenancy');
    try {
      return await work();
    } finally {
      if (this.#transaction === 'open' && this.usable) await this.#send('ROLLBACK TO tenancy');
    }
  }

  async #clearDiagnosticsFor(sql: string): Promise<void> {
    const reads = READS_DIAGNOSTICS.test(sql);
    if (reads) await this.#send('SELECT 1 FROM information_schema.engines LIMIT 0');
    this.#hasOthersDiagnostics = !reads && !NAMES_TABLE.test(sql);
  }

  /** A transaction is checked once, and a pause then waits for it. */
  async #checkFence(fence: Fence, sql: string): Promise<void> {
    const isOpen = this.#transaction === 'open';
    this.#checkedFence &&= isOpen;
    if (this.#checkedFence || MYSQL.controlOf(sql)) return;
    this.#checkedFence = (await checkOwnFence(this.#ask, fence, sql)) && isOpen;
  }

  readonly #ask = async (sql: string) =>
    String((await this.#send({ sql, rowsAsArray: true, nestTables: false }))[0]);

  async #rows(sql: string): Promise<string[][]> {
    return (await this.#send({ sql, ...AS_TEXT }))[0] as string[][];
  }

  async #send(payload: Payload, values?: unknown): Promise<Answer> {
    try {
      const answer = await new Promise<Answer>((resolve, reject) => {
        const done: Callback = (error, rows, fields) =>
          error ? reject(error) : resolve([rows, fields]);
        this.client.query(payload as string, values as mysql.QueryValues, done);
      });
      const header = lastHeaderOf(answer);
      if (header) this.#transaction = header.serverStatus & IN_TRANSACTION_FLAG ? 'open' : 'none';
      return answer;
    } catch (error) {
      await this.#afterFailure(error as mysql.QueryError, payload);
      throw error;
    }
  }

  /**
   * Checks whether an error, such as a deadlock, has ended the transaction. Later statements must
   * then be refused, or each would autocommit.
   */
  async #afterFailure(error: mysql.QueryError, payload: Payload): Promise<void> {
    const { fatal, code, errno, message } = error;
    // 1290 names whichever option prevents the statement.
    if (errno === 1836 || (errno === 1290 && /read.only/.test(message)))
      this.server.writable = false;
    if (fatal || code === 'PROTOCOL_SEQUENCE_TIMEOUT' || payload === 'DO 0') return this.lost();
    if (this.#transaction !== 'open') return;
    await this.#send('DO 0').catch(() => undefined);
    if (!this.inTransaction) this.#transaction = 'aborted';
  }
}
