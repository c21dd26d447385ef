// A PostgreSQL connection. It sends the binding with each statement, or at the start of each
// transaction, so no binding outlives its transaction or lone statement. What one tenant may
// have left in the database session is cleared before the next tenant's first statement.

import { randomUUID } from 'node:crypto';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import type * as pg from 'pg';
import type { DataSource, QueryRunner } from 'typeorm';
import { TenancyError } from '../../errors';
import type { Binding, Connection, Role, Rows } from '../connection';
import { loadDriver } from '../load-driver';
import { type DriverSocket, SerialConnection } from '../serial-connection';
import { MAY_COMMIT_INSIDE, POSTGRES } from '../dialect';
import { endsTransaction } from '../transaction-control';
import type { ExtraStatement } from './extra-statements';
import { type BindingStatements, bindingStatementsOf, escapeFromBinding } from './binding';
import { FLUSHED_POSITION, INSERTED_POSITION } from './log-position';
import { aroundLoneStatement, runsAlone } from './lone-statements';
import { TENANT_SETTING } from './names';
import { connectWithHooks, type PoolHooks, recordStartUp } from './pool-hooks';
import { PostgresServer } from './postgres-server';
import { PostgresWire, type QueryConfig, WITH_VALUES } from './postgres-wire';
import type { PreparedStatements } from './prepared-statements';
import { Reset } from './reset';

const MODIFIES_ROWS = ['insert', 'update', 'delete'];
/** What a transaction can choose only before its first query. */
const SETS_UP_TRANSACTION =
  /\b(?:isolation\s+level|transaction\s+snapshot|deferrable|read\s+write)\b/i;

export interface ConnectionSettings {
  readonly preparedStatements: (server: PostgresServer) => PreparedStatements;
  /** An idle connection does not keep the process alive. */
  readonly allowExitOnIdle: boolean | undefined;
  /** Told of the error that ends the connection, if it is in its pool then. */
  readonly onIdleError: ((error: Error) => unknown) | undefined;
}

export class PostgresConnection extends SerialConnection implements Connection {
  readonly server = new PostgresServer((text) => this.#ask(text));
  readonly #wire: PostgresWire;
  readonly #reset = new Reset(this.state);
  /** The log position that came with the last answer. */
  #position: string | undefined;
  #transactionIsReadOnly = false;
  /** Names a tenant's lease, behind a pooler. */
  #lease: string | undefined;
  #roleChecked = false;
  #ranRawSql = false;
  #idle = false;

  constructor(
    private readonly client: pg.Client & Partial<Pick<Socket, 'ref' | 'unref'>>,
    onLost: () => void,
    private readonly settings: ConnectionSettings,
  ) {
    super(POSTGRES, onLost);
    this.#wire = new PostgresWire(client, (error) => {
      const wasIdle = this.usable && this.#idle;
      this.lost();
      if (error && wasIdle) settings.onIdleError?.(error);
    });
  }

  async open(hooks: PoolHooks): Promise<void> {
    const startUp = recordStartUp(this.client);
    const setUp = await connectWithHooks(this.client, hooks);
    await this.server.identify((this.client as pg.Client & { processID: number }).processID);
    this.#reset.configure(this.#isPooled ? [startUp(), ...setUp] : setUp, this.server);
    // Behind a pooler, the next statement may reach a database session that has not prepared it.
    if (!this.#isPooled) this.#wire.prepared = this.settings.preparedStatements(this.server);
  }

  bind(binding: Binding): Promise<void> | undefined {
    this.#idle = this.#ranRawSql = false;
    if (this.settings.allowExitOnIdle) this.client.ref?.();
    this.#wire.writer.isGuarded = !!binding.tenantKey && !!bindingStatementsOf(binding);
    this.#lease = this.#isPooled && binding.tenantKey ? randomUUID() : undefined;
    this.#wire.prepared?.bind(binding.settings);
    const resetting = this.#mayHaveOthersState(binding) ? this.#resetSoon() : undefined;
    if (!binding.settings[TENANT_SETTING] || this.#roleChecked) return resetting;
    return Promise.resolve(resetting).then(() => this.#checkRole());
  }

  override trackState(sql: string, raw: boolean): void {
    this.#ranRawSql ||= raw;
    if (raw) this.#wire.prepared?.ranRawSql();
    super.trackState(sql, raw);
  }

  runner(dataSource: DataSource, binding: Binding): QueryRunner {
    // A runner that has a connection never asks its driver for one.
    const databaseConnection = {
      query: this.untilReleased((text: string, values?: unknown[]) =>
        this.#query({ text, values }, binding),
      ),
    };
    return Object.assign(dataSource.driver.createQueryRunner('master'), { databaseConnection });
  }

  select(text: string, values: unknown[], binding: Binding): Promise<Rows> {
    return this.#query({ text, values }, binding);
  }

  async stream(
    sql: string,
    parameters: unknown[] | undefined,
    binding: Binding,
  ): Promise<Readable> {
    const QueryStream = loadDriver('pg-query-stream');
    return this.enqueueStream((handOver) => {
      this.#resetBackend(sql);
      return this.#inBlock(binding, async () => {
        await this.#wire.openNow();
        handOver(this.#wire.submitStream(new QueryStream(sql, parameters)));
        await this.#wire.writer.ready();
      });
    });
  }

  async expose(binding: Binding): Promise<unknown> {
    this.dirty = true;
    await this.enqueue(() => this.#wire.beginNow().then(() => this.#wire.resetNow()));
    if (!bindingStatementsOf(binding)) {
      this.#wire.writer.isGuarded = false;
      return this.client;
    }
    // The client itself would run statements with no binding.
    const query = (config: string | QueryConfig, values?: unknown[]) => {
      if (typeof config === 'string') return this.#query({ text: config, values }, binding);
      if (!('submit' in config)) return this.#query({ values, ...config }, binding);
      if (this.inTransaction) return this.client.query(config as unknown as pg.Submittable);
      throw new TenancyError(
        'ISOLATION_UNSAFE',
        'A cursor or COPY stream can be bound to a tenant only inside a transaction. Start one first, or use QueryRunner.stream().',
      );
    };
    return { query: this.untilReleased(query) };
  }

  async position(role: Role, timeline?: number): Promise<string> {
    const known = role === 'primary' ? this.#position : undefined;
    this.#position = undefined;
    return known ?? (await this.server.position(role, timeline, this.#writtenPosition));
  }

  replayAge(): Promise<number | undefined> {
    return this.server.replayAge();
  }

  ping(): Promise<unknown> {
    return this.#ask('SELECT 1');
  }

  override clean(): Promise<void> | undefined {
    this.#idle = true;
    this.#position = undefined;
    if (this.settings.allowExitOnIdle) this.client.unref?.();
    return super.clean();
  }

  close(): Promise<void> {
    this.usable = false;
    return this.client.end();
  }

  protected override get socket(): DriverSocket {
    return this.client.connection.stream;
  }

  get inTransaction(): boolean {
    return this.#wire.inTransaction;
  }

  protected async reset(): Promise<void> {
    if (this.inTransaction) await this.#wire.send({ text: 'ROLLBACK' });
    this.#wire.reset = undefined;
    this.#wire.prepared?.forget();
    await this.#wire.send({ text: 'DISCARD ALL' });
    for (const statement of this.#reset.setUp) await this.#wire.send(statement);
  }

  get #isPooled(): boolean {
    return this.server.backend === undefined;
  }

  #mayHaveOthersState(binding: Binding): boolean {
    const { state } = this;
    if (!this.changeTenant(binding)) return false;
    const mayHave = !state.knowsViews || state.ranCode || state.readView;
    state.clear();
    return mayHave;
  }

  /** Has the reset go with the next statement, unless only a whole one will do. */
  #resetSoon(): Promise<void> | undefined {
    if (this.#reset.needsDiscardAll) return this.enqueue(() => this.reset());
    this.#wire.reset = this.#reset.statements(this.#lease);
    return undefined;
  }

  /** Behind a pooler, any of its clients may have been the last on the backend that a statement gets. */
  #resetBackend(text: string): void {
    if (!this.#lease || this.inTransaction) return;
    // Some state needs no routine to be left, such as `lastval()`. A builder's SELECT meets none of it.
    const isPlainRead = !this.#ranRawSql && isLoneSelect(text) && !POSTGRES.mayWrite(text, true);
    if (!isPlainRead || this.#reset.hasRoutines || !this.state.knowsViews)
      this.#wire.reset = this.#reset.statements(this.#lease);
  }

  /** Raw SQL may have turned synchronous_commit off, for its transaction alone. */
  get #writtenPosition(): string {
    return this.#ranRawSql || this.dirty ? INSERTED_POSITION : FLUSHED_POSITION;
  }

  /** The statement that reads the log position after a commit, if that is wanted. */
  #positionAfter({ wantsPosition }: Binding): ExtraStatement[] {
    const text = this.#writtenPosition;
    if (!wantsPosition || this.server.refuses(text)) return [];
    return [{ text, onRow: ([position]) => (this.#position = position ?? '') }];
  }

  #query(config: QueryConfig, binding: Binding): Promise<pg.QueryResult> {
    const statements = bindingStatementsOf(binding);
    const refusal = statements && escapeFromBinding(config.text);
    if (refusal) return Promise.reject(refusal);
    return this.enqueue(() => {
      this.#position = undefined;
      this.#resetBackend(config.text);
      if (this.inTransaction) return this.#inOpenTransaction(config, binding);
      if (!isLoneSelect(config.text)) return this.#outsideTransaction(config, binding, statements);
      // Most statements are such a SELECT, to which no special case applies.
      const extra = statements && { before: [statements.call()], after: [], asText: false };
      return this.#wire.send(config, extra, !this.dirty);
    });
  }

  async #inOpenTransaction(config: QueryConfig, binding: Binding): Promise<pg.QueryResult> {
    const control = POSTGRES.controlOf(config.text);
    if (control === undefined || control === 'begin') {
      const narrows = binding.readOnly && !this.#transactionIsReadOnly;
      const send = () => this.#wire.send(config, undefined, !this.dirty);
      return narrows ? this.#inBlock(binding, send) : send();
    }
    if (!POSTGRES.isPlain('commit', config.text)) return this.#wire.send(config);
    const after = this.#positionAfter(binding);
    const result = await this.#wire.send(config, {
      before: [],
      after,
      asText: true,
      endsWithPosition: after.length > 0,
    });
    if (result.command === 'COMMIT') return result;
    throw new TenancyError(
      'TRANSACTION_ABORTED',
      "The database rolled the transaction back, because a statement in it had failed. Let that error through, or run the statement under propagation 'nested'.",
    );
  }

  async #outsideTransaction(
    config: QueryConfig,
    binding: Binding,
    statements?: BindingStatements,
  ): Promise<pg.QueryResult> {
    const { text, values } = config;
    this.#transactionIsReadOnly = binding.readOnly;
    // Defer BEGIN to the first statement's round trip. Not if the app may hold the raw client, nor
    // when read-only, where a BEGIN that loses its connection is retried on another replica.
    if (text === 'START TRANSACTION' && !this.dirty && !binding.readOnly) {
      this.#wire.beginLater(statements);
      return { command: 'START', rows: [], fields: [], rowCount: null, oid: 0 };
    }
    if (statements && !binding.readOnly && runsAlone(text)) return this.#alone(config, statements);
    // After a COPY FROM STDIN in the extended protocol, the server would wait for a second Sync.
    const several =
      !values?.length &&
      (POSTGRES.hasSeveralStatements(text) || POSTGRES.firstWord(text) === 'copy');
    const control = POSTGRES.controlOf(text);
    // COMMIT PREPARED must be sent alone, and reads no table.
    if (!several && endsTransaction(control)) return this.#wire.send(config);
    if (several || control === 'begin') {
      const commands = statements?.commands ?? [];
      const checksFirst = several && !SETS_UP_TRANSACTION.test(POSTGRES.code(text).text);
      const check = (checksFirst && statements?.check(true)) || [];
      const [before, after] = several ? [[...commands, ...check], []] : [[], commands];
      const result = await this.#wire.send(config, { before, after, asText: true });
      if (this.inTransaction && !checksFirst) this.#wire.unchecked = statements;
      return result;
    }
    // Any other commit inside a statement would end the binding. Inside BEGIN, the server refuses it.
    if (statements && MAY_COMMIT_INSIDE.includes(POSTGRES.firstWord(text))) {
      return this.#inBlock(binding, () => this.#wire.send(config));
    }

    const position = MODIFIES_ROWS.includes(POSTGRES.firstWord(text))
      ? this.#positionAfter(binding)
      : [];
    const tracked = position.length > 0;
    const before = [
      ...(tracked ? [{ text: 'BEGIN' }] : []),
      ...(statements ? [statements.call()] : []),
    ];
    if (before.length === 0) return this.#wire.send(config, undefined, !this.dirty);
    const after = tracked ? [{ text: 'COMMIT' }, ...position] : [];
    try {
      const extra = { ...WITH_VALUES, before, after, endsWithPosition: tracked };
      return await this.#wire.send(config, extra, !this.dirty);
    } catch (error) {
      if (tracked && this.inTransaction && this.usable) await this.#wire.send({ text: 'ROLLBACK' });
      throw error;
    }
  }

  /**
   * Runs `work` in a bound transaction of its own. Inside an open transaction, it uses a savepoint
   * instead, and only if it must make `work` read-only.
   */
  async #inBlock<T>(binding: Binding, work: () => Promise<T>): Promise<T> {
    const nested = this.inTransaction;
    const statements = bindingStatementsOf(binding);
    if (!statements || (nested && (!binding.readOnly || this.#transactionIsReadOnly)))
      return work();
    const [open, close, undo] = nested
      ? ['SAVEPOINT tenancy', 'RELEASE tenancy', 'ROLLBACK TO tenancy; RELEASE tenancy']
      : ['BEGIN', 'COMMIT', 'ROLLBACK'];
    const after = [...statements.commands, ...(nested ? [] : statements.check(true))];
    await this.#wire
      .send({ text: open }, { before: [], after, asText: true })
      .catch(async (error: unknown) => {
        if (!nested && this.usable) await this.#wire.send({ text: undo });
        throw error;
      });
    try {
      return await work();
    } finally {
      if (this.usable)
        await this.#wire.send({ text: this.#wire.writer.status === 'E' ? undo : close });
    }
  }

  async #alone(config: QueryConfig, statements: BindingStatements): Promise<pg.QueryResult> {
    this.dirty = true;
    const pooled = this.#isPooled;
    const extra = aroundLoneStatement(config.text, statements, pooled);
    return this.#wire.send(config, extra).catch(async (error: unknown) => {
      // The server has skipped the reset.
      if (this.usable && !pooled)
        await this.#wire.send({ text: extra.after.map(({ text }) => text).join(';') });
      throw error;
    });
  }

  /**
   * Refuses a role that bypasses row security. It runs once per connection, because a replica may
   * use another role, and a role can be altered.
   */
  async #checkRole(): Promise<void> {
    const { rows } = await this.#ask(
      'SELECT (rolsuper OR rolbypassrls)::text AS value FROM pg_catalog.pg_roles WHERE rolname = current_user',
    );
    this.#roleChecked = (rows[0] as { value?: string } | undefined)?.value === 'false';
    if (this.#roleChecked) return;
    throw new TenancyError(
      'ISOLATION_UNSAFE',
      'The database role bypasses row-level security. Connect as a role with neither SUPERUSER nor BYPASSRLS.',
    );
  }

  #ask(text: string): Promise<pg.QueryResult> {
    return this.enqueue(() => this.#wire.send({ text }));
  }
}

function isLoneSelect(text: string): boolean {
  return POSTGRES.firstWord(text) === 'select' && !POSTGRES.hasSeveralStatements(text);
}
