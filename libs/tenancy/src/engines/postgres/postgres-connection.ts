// A PostgreSQL connection. It sends the binding with each statement, or at the start of each
// transaction, so no binding outlives its transaction or lone statement. If raw SQL may have
// left state behind, DISCARD ALL runs before the next tenant's first statement.

import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import type * as pg from 'pg';
import type { DataSource, QueryRunner } from 'typeorm';
import { TenancyError } from '../../errors';
import type { Binding, Connection, Role, Rows } from '../connection';
import { loadDriver } from '../load-driver';
import { type DriverSocket, SerialConnection } from '../serial-connection';
import { firstWord, fromFirstWord, hasSeveralStatements, MAY_COMMIT_INSIDE } from '../statements';
import { isPlain, transactionControlOf } from '../transaction-control';
import type { BatchQueryClass, ExtraStatement } from './batch-query';
import { type BindingStatements, bindingStatementsOf, escapeFromBinding } from './binding';
import { FLUSHED_POSITION, INSERTED_POSITION } from './log-position';
import { aroundLoneStatement, runsAlone } from './lone-statements';
import { TENANT_SETTING } from './names';
import { connectWithHooks, type PoolHooks } from './pool-hooks';
import { PostgresServer } from './postgres-server';
import { PostgresWire, type QueryConfig } from './postgres-wire';
import type { PreparedStatements } from './prepared-statements';

const MODIFIES_ROWS = /^(?:insert|update|delete)\b/i;
/** What a transaction can choose only before its first query. */
const SETS_UP_TRANSACTION =
  /\b(?:isolation\s+level|transaction\s+snapshot|deferrable|read\s+write)\b/i;

export interface ConnectionSettings {
  /** @param schemas How many the connection's own search path has. */
  readonly preparedStatements: (schemas: number) => PreparedStatements;
  /** An idle connection does not keep the process alive. */
  readonly allowExitOnIdle: boolean | undefined;
  /** Told of the error that ends the connection, if it is in its pool then. */
  readonly onIdleError: ((error: Error) => unknown) | undefined;
}

export class PostgresConnection extends SerialConnection implements Connection {
  readonly server = new PostgresServer((text) => this.#ask(text));
  readonly #wire: PostgresWire;
  /** What the app's pool hooks ran to set the connection up. */
  #setUp: QueryConfig[] = [];
  #transactionIsReadOnly = false;
  #mustDiscard = false;
  #roleChecked = false;
  #ranRawSql = false;
  #idle = false;

  constructor(
    private readonly client: pg.Client & Partial<Pick<Socket, 'ref' | 'unref'>>,
    BatchQuery: BatchQueryClass,
    onLost: () => void,
    private readonly settings: ConnectionSettings,
  ) {
    super(onLost);
    this.#wire = new PostgresWire(client, BatchQuery, (error) => {
      const wasIdle = this.usable && this.#idle;
      this.lost();
      if (error && wasIdle) settings.onIdleError?.(error);
    });
  }

  async open(hooks: PoolHooks): Promise<void> {
    this.#setUp = await connectWithHooks(this.client, hooks);
    await this.server.identify((this.client as pg.Client & { processID: number }).processID);
    const { backend, schemas } = this.server;
    // Behind a pooler, the next statement may reach a database session that has not prepared it.
    if (backend !== undefined) this.#wire.prepared = this.settings.preparedStatements(schemas);
  }

  bind(binding: Binding): Promise<void> | undefined {
    this.#idle = this.#ranRawSql = false;
    if (this.settings.allowExitOnIdle) this.client.ref?.();
    if (this.changeTenant(binding)) this.#discardNext();
    this.#wire.prepared?.bind(binding.settings);
    return binding.settings[TENANT_SETTING] && !this.#roleChecked ? this.#checkRole() : undefined;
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
    return this.enqueueStream((handOver) =>
      this.#inBlock(binding, async () => {
        await this.#wire.openNow();
        handOver(this.#wire.submitStream(new QueryStream(sql, parameters)));
        await this.#wire.ready();
      }),
    );
  }

  async expose(binding: Binding): Promise<unknown> {
    this.dirty = true;
    await this.enqueue(() => this.#discardIfDue().then(() => this.#wire.beginNow()));
    if (!bindingStatementsOf(binding)) return this.client;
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
    const known = role === 'primary' ? this.#wire.position : undefined;
    this.#wire.position = undefined;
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
    this.#wire.position = undefined;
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
    this.#discardNext();
    await this.#discardIfDue();
  }

  /** Raw SQL may have turned synchronous_commit off, for its transaction alone. */
  get #writtenPosition(): string {
    return this.#ranRawSql || this.dirty ? INSERTED_POSITION : FLUSHED_POSITION;
  }

  #fetchesPosition({ wantsPosition }: Binding): boolean {
    return wantsPosition === true && !this.server.refuses(this.#writtenPosition);
  }

  #discardNext(): void {
    this.#mustDiscard = true;
    this.#wire.prepared?.forget();
  }

  #query(config: QueryConfig, binding: Binding): Promise<pg.QueryResult> {
    const statements = bindingStatementsOf(binding);
    const refusal = statements && escapeFromBinding(config.text);
    if (refusal) return Promise.reject(refusal);
    return this.enqueue(() => {
      if (this.inTransaction) return this.#inOpenTransaction(config, binding);
      if (this.#mustDiscard || !isLoneSelect(config.text))
        return this.#outsideTransaction(config, binding, statements);
      // Most statements are such a SELECT, to which no special case applies.
      const extra = statements && { before: [statements.call()], after: [], asText: false };
      return this.#wire.send(config, extra, !this.dirty);
    });
  }

  async #inOpenTransaction(config: QueryConfig, binding: Binding): Promise<pg.QueryResult> {
    const control = transactionControlOf(config.text);
    if (control === undefined || control === 'begin') {
      const narrows = binding.readOnly && !this.#transactionIsReadOnly;
      const send = () => this.#wire.send(config, undefined, !this.dirty);
      return narrows ? this.#inBlock(binding, send) : send();
    }
    if (!isPlain('commit', config.text)) return this.#wire.send(config);
    const after = this.#fetchesPosition(binding) ? [{ text: this.#writtenPosition }] : [];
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
      await this.#discardIfDue();
      this.#wire.beginLater(statements);
      return { command: 'START', rows: [], fields: [], rowCount: null, oid: 0 };
    }
    if (statements && !binding.readOnly && runsAlone(text)) return this.#alone(config, statements);
    const several = !values?.length && hasSeveralStatements(text);
    if (several || transactionControlOf(text) === 'begin') {
      await this.#discardIfDue();
      const commands = statements?.commands ?? [];
      const checksFirst = several && !SETS_UP_TRANSACTION.test(text);
      const check = (checksFirst && statements?.check(true)) || [];
      const [before, after] = several ? [[...commands, ...check], []] : [[], commands];
      const result = await this.#wire.send(config, { before, after, asText: true });
      if (this.inTransaction && !checksFirst) this.#wire.unchecked = statements;
      return result;
    }
    // Any other commit inside a statement would end the binding. Inside BEGIN, the server refuses it.
    if (statements && MAY_COMMIT_INSIDE.includes(firstWord(text))) {
      return this.#inBlock(binding, () => this.#wire.send(config));
    }

    if (this.#setUp.length > 0) await this.#discardIfDue();
    // Prepare nothing before a DISCARD, which would drop it.
    const prepares = !this.#mustDiscard && !this.dirty;
    const before: ExtraStatement[] = this.#mustDiscard ? [{ text: 'DISCARD ALL' }] : [];
    const tracked = this.#fetchesPosition(binding) && MODIFIES_ROWS.test(fromFirstWord(text));
    if (tracked) before.push({ text: 'BEGIN' });
    if (statements) before.push(statements.call());
    if (before.length === 0) return this.#wire.send(config, undefined, prepares);
    const after = tracked ? [{ text: 'COMMIT' }, { text: this.#writtenPosition }] : [];
    try {
      const extra = { before, after, asText: false, endsWithPosition: tracked };
      const result = await this.#wire.send(config, extra, prepares);
      this.#mustDiscard = false;
      return result;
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
    if (!nested) await this.#discardIfDue();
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
      if (this.usable) await this.#wire.send({ text: this.#wire.status === 'E' ? undo : close });
    }
  }

  async #alone(config: QueryConfig, statements: BindingStatements): Promise<pg.QueryResult> {
    await this.#discardIfDue();
    this.dirty = true;
    const pooled = this.server.backend === undefined;
    const extra = aroundLoneStatement(config.text, statements, pooled);
    return this.#wire.send(config, extra).catch(async (error: unknown) => {
      // The server has skipped the reset.
      if (this.usable && !pooled)
        await this.#wire.send({ text: extra.after.map(({ text }) => text).join(';') });
      throw error;
    });
  }

  async #discardIfDue(): Promise<void> {
    if (!this.#mustDiscard) return;
    await this.#wire.send({ text: 'DISCARD ALL' });
    for (const statement of this.#setUp) await this.#wire.send(statement);
    this.#mustDiscard = false;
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
  return firstWord(text) === 'select' && !hasSeveralStatements(text);
}
