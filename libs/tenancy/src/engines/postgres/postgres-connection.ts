// A PostgreSQL connection. It sends the binding with each statement, or at the start of each
// transaction, so no binding outlives its transaction, except in a migration. If raw SQL may have
// left state behind, DISCARD ALL runs before the next tenant's first statement.

import type { Readable } from 'node:stream';
import type * as pg from 'pg';
import type { DataSource, QueryRunner } from 'typeorm';
import { TenancyError } from '../../errors';
import type { Binding, Connection, Role } from '../connection';
import { loadDriver } from '../load-driver';
import { SerialConnection } from '../serial-connection';
import { firstWord, fromFirstWord, hasSeveralStatements } from '../statements';
import { isPlain, transactionControlOf } from '../transaction-control';
import type { BatchQueryClass, ExtraStatement } from './batch-query';
import { type BindingStatements, bindingStatementsOf, escapeFromBinding } from './binding';
import { ADMIN_SETTING, TENANT_SETTING } from './names';
import { PostgresWire, type QueryConfig } from './postgres-wire';
import { PreparedStatements } from './prepared-statements';

const MAY_COMMIT_INSIDE = ['call', 'do'];
const NON_TRANSACTIONAL =
  /^vacuum\b|^(?:create|drop|reindex)\b[^;]*?\b(?:concurrently|database)\b/i;
const MODIFIES_ROWS = /^(?:insert|update|delete)\b/i;

// Use the flush position, unless commits do not wait for the flush. The insert position can stay
// ahead of everything that a replica is sent for a while.
const WRITTEN = `CASE current_setting('synchronous_commit') WHEN 'off' THEN pg_current_wal_insert_lsn() ELSE pg_current_wal_flush_lsn() END`;
const WRITTEN_POSITION = `SELECT (${WRITTEN})::text AS value`;
const REPLAYED_POSITION = 'SELECT pg_last_wal_replay_lsn()::text AS value';

export class PostgresConnection extends SerialConnection implements Connection {
  readonly #wire: PostgresWire;
  #transactionIsReadOnly = false;
  #mustDiscard = false;
  #roleChecked = false;
  #poolerChecked = false;
  #leased = false;

  /** @param onIdleError Told of the error that ends the connection, if it is in its pool then. */
  constructor(
    private readonly client: pg.Client,
    BatchQuery: BatchQueryClass,
    private readonly maxPrepared: number,
    onLost: () => void,
    onIdleError?: (error: Error) => unknown,
  ) {
    super(onLost);
    this.#wire = new PostgresWire(client, BatchQuery, (error) => {
      const wasIdle = this.usable && !this.#leased;
      this.lost();
      if (error && wasIdle) onIdleError?.(error);
    });
  }

  bind(binding: Binding): Promise<void> | undefined {
    this.#leased = true;
    if (this.changeTenant(binding)) this.#discardNext();
    if (binding.settings[TENANT_SETTING] && !this.#roleChecked)
      return this.#checkRole().then(() => this.#startPreparing(binding));
    return this.#startPreparing(binding);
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

  async stream(
    sql: string,
    parameters: unknown[] | undefined,
    binding: Binding,
  ): Promise<Readable> {
    const QueryStream = loadDriver('pg-query-stream');
    return this.enqueueStream<Readable>((handOver) =>
      this.#inBlock(binding, async () => {
        await this.#wire.beginNow();
        handOver(this.#wire.submit(new QueryStream(sql, parameters)));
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

  async position(role: Role): Promise<string> {
    const known = this.#wire.position;
    this.#wire.position = undefined;
    try {
      // A replica with no replay position is really a primary, so ask what it has written.
      const replayed = role === 'replica' ? await this.#value(REPLAYED_POSITION) : known;
      return replayed ?? (await this.#value(WRITTEN_POSITION)) ?? '';
    } catch (error) {
      // Some hosted servers refuse these functions.
      if (this.usable) return '';
      throw error;
    }
  }

  async replayAge(): Promise<number | undefined> {
    const age = await this.#value(
      'SELECT extract(epoch FROM now() - pg_last_xact_replay_timestamp())::text AS value',
    );
    return age ? Number(age) * 1000 : undefined;
  }

  ping(): Promise<unknown> {
    return this.#value('SELECT 1');
  }

  override clean(): Promise<void> | undefined {
    this.#leased = false;
    this.#wire.position = undefined;
    return super.clean();
  }

  close(): Promise<void> {
    this.usable = false;
    return this.client.end();
  }

  protected get inTransaction(): boolean {
    return this.#wire.inTransaction;
  }

  protected async reset(): Promise<void> {
    if (this.inTransaction) await this.#wire.send({ text: 'ROLLBACK' });
    this.#discardNext();
    await this.#discardIfDue();
  }

  #discardNext(): void {
    this.#mustDiscard = true;
    this.#wire.prepared?.forget();
  }

  #query(config: QueryConfig, binding: Binding): Promise<pg.QueryResult> {
    const statements = bindingStatementsOf(binding);
    const refusal = statements && escapeFromBinding(config.text);
    if (refusal) return Promise.reject(refusal);
    return this.enqueue(() =>
      this.inTransaction
        ? this.#inOpenTransaction(config, binding)
        : this.#outsideTransaction(config, binding, statements),
    );
  }

  async #inOpenTransaction(config: QueryConfig, binding: Binding): Promise<pg.QueryResult> {
    const control = transactionControlOf(config.text);
    if (control === undefined || control === 'begin') {
      const narrows = binding.readOnly && !this.#transactionIsReadOnly;
      const send = () => this.#wire.send(config, undefined, pathOf(binding));
      return narrows ? this.#inBlock(binding, send) : send();
    }
    if (!isPlain('commit', config.text)) return this.#wire.send(config);
    const after = binding.wantsPosition ? [{ text: WRITTEN_POSITION }] : [];
    const result = await this.#wire.send(config, {
      before: [],
      after,
      asText: true,
      endsWithPosition: binding.wantsPosition,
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
    const several = !values?.length && hasSeveralStatements(text);
    if (several || transactionControlOf(text) === 'begin') {
      await this.#discardIfDue();
      const commands = statements?.commands ?? [];
      const [before, after] = several ? [commands, []] : [[], commands];
      return this.#wire.send(config, { before, after, asText: true });
    }
    // A procedure may commit, which would end the binding. Inside BEGIN, the server refuses that.
    if (statements && MAY_COMMIT_INSIDE.includes(firstWord(text))) {
      return this.#inBlock(binding, () => this.#wire.send(config));
    }
    if (binding.settings[ADMIN_SETTING] && NON_TRANSACTIONAL.test(fromFirstWord(text))) {
      return this.#withSessionSettings(config, statements?.commands ?? []);
    }

    // Prepare nothing while a DISCARD is due, since it would drop the prepared statement.
    const path = this.#mustDiscard ? undefined : pathOf(binding);
    const before: ExtraStatement[] = this.#mustDiscard ? [{ text: 'DISCARD ALL' }] : [];
    const tracked = binding.wantsPosition && MODIFIES_ROWS.test(fromFirstWord(text));
    if (tracked) before.push({ text: 'BEGIN' });
    if (statements) before.push(statements.call);
    if (before.length === 0) return this.#wire.send(config, undefined, path);
    const after = tracked ? [{ text: 'COMMIT' }, { text: WRITTEN_POSITION }] : [];
    try {
      const extra = { before, after, asText: false, endsWithPosition: tracked };
      const result = await this.#wire.send(config, extra, path);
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
    const commands = bindingStatementsOf(binding)?.commands;
    if (!commands || (nested && (!binding.readOnly || this.#transactionIsReadOnly))) return work();
    const [open, close, undo] = nested
      ? ['SAVEPOINT tenancy', 'RELEASE tenancy', 'ROLLBACK TO tenancy; RELEASE tenancy']
      : ['BEGIN', 'COMMIT', 'ROLLBACK'];
    await this.#wire.send({ text: open }, { before: [], after: commands, asText: true });
    try {
      return await work();
    } finally {
      if (this.usable) await this.#wire.send({ text: this.#wire.status === 'E' ? undo : close });
    }
  }

  /**
   * Binds the whole database session, for DDL that cannot run in a transaction. For migrations
   * only, because such a setting is not safe behind a transaction-mode pooler.
   */
  async #withSessionSettings(
    config: QueryConfig,
    commands: ExtraStatement[],
  ): Promise<pg.QueryResult> {
    this.dirty = true;
    // Such DDL reads past the policies anyway. Left on a pooler's connection, the admin setting
    // would open them to the next client of the same role.
    const lasting = commands.filter(({ text }) => !text.includes(ADMIN_SETTING));
    await this.#wire.send({
      text: lasting.map(({ text }) => text.replace(' LOCAL', '')).join(';'),
    });
    return this.#wire.send(config);
  }

  async #discardIfDue(): Promise<void> {
    if (!this.#mustDiscard) return;
    await this.#wire.send({ text: 'DISCARD ALL' });
    this.#mustDiscard = false;
  }

  /**
   * Turns prepared statements on, unless the backend's process id reveals a pooler. Behind one, the
   * next statement may reach a database session that has not prepared it.
   */
  #startPreparing(binding: Binding): Promise<void> | undefined {
    if (this.#poolerChecked || pathOf(binding) === undefined) return undefined;
    if (this.maxPrepared === 0 && !bindingStatementsOf(binding)) return undefined;
    this.#poolerChecked = true;
    return this.#value('SELECT pg_backend_pid()::text AS value').then((backend) => {
      const { processID } = this.client as pg.Client & { processID: number };
      if (backend === String(processID))
        this.#wire.prepared = new PreparedStatements(this.maxPrepared);
    });
  }

  /**
   * Refuses a role that bypasses row security. It runs once per connection, because a replica may
   * use another role, and a role can be altered.
   */
  async #checkRole(): Promise<void> {
    const bypasses = await this.#value(
      'SELECT (rolsuper OR rolbypassrls)::text AS value FROM pg_catalog.pg_roles WHERE rolname = current_user',
    );
    this.#roleChecked = bypasses === 'false';
    if (this.#roleChecked) return;
    throw new TenancyError(
      'ISOLATION_UNSAFE',
      'The database role bypasses row-level security. Connect as a role with neither SUPERUSER nor BYPASSRLS.',
    );
  }

  async #value(text: string): Promise<string | undefined> {
    const { rows } = await this.enqueue(() => this.#wire.send({ text }));
    return (rows[0] as { value?: string } | undefined)?.value;
  }
}

/**
 * The search path by which prepared statements are keyed. Absent for DDL, which is not prepared.
 */
function pathOf({ settings }: Binding): string | undefined {
  return settings[ADMIN_SETTING] ? undefined : (settings.search_path ?? '');
}
