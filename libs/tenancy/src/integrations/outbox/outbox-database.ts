// One data source's outbox and inbox in one physical database. It runs the library's statements on
// them as the runtime role, under the relay's binding, and their migration as the admin role.

import pLimit from 'p-limit';
import type { Logger } from 'typeorm';
import { outsideContext } from '../../context/context';
import type { AdminSession } from '../../engines/administration';
import { InboxTable } from '../../engines/outbox/inbox-table';
import { MessageTable } from '../../engines/outbox/message-table';
import type { OutboxDialect, OutboxEngine, RelaySql } from '../../engines/outbox/outbox-engine';
import { TenancyError } from '../../errors';
import type { ResolvedPlacement } from '../../placement/placements';
import { isMissingDatabase, withAdminSession } from '../../provisioning/admin-session';
import { Attempts } from '../../provisioning/attempts';
import { type DirectAccess, DirectSession } from '../../sessions/direct-session';
import type { NamedDataSource, Pinned } from '../../sources/named-data-source';

export interface Tables {
  readonly sql: RelaySql;
  readonly dialect: OutboxDialect;
  readonly messages: MessageTable;
  readonly inbox: InboxTable;
}

/** `brief`: in a tenant's own database, on a connection that is closed again at once. */
type Stay = 'pooled' | 'brief';

const ignore = () => undefined;
/** The polls would drown the app's own statements in its log. */
const NO_LOG: Logger = {
  logQuery: ignore,
  logQueryError: ignore,
  logQuerySlow: ignore,
  logSchemaBuild: ignore,
  logMigration: ignore,
  log: ignore,
};

export class OutboxDatabase {
  /** The same for all placements that these tables serve. */
  readonly id: string;
  readonly name: string | undefined;
  #pinned!: Pinned;
  /** By login, since each needs its own grants. */
  #migrations = new Attempts();
  #hasTables = false;
  /** Whether the database's default isolation level is above READ COMMITTED. */
  #isStrict: boolean | undefined;

  constructor(
    readonly source: NamedDataSource,
    readonly engine: OutboxEngine,
    placement: ResolvedPlacement,
  ) {
    this.name = engine.databaseOf(placement, source.placements.sourcePlacement);
    this.id = OutboxDatabase.idOf(source, engine, placement);
    this.reachThrough(placement);
  }

  static idOf(
    { placements }: NamedDataSource,
    engine: OutboxEngine,
    at: ResolvedPlacement,
  ): string {
    const database = engine.databaseOf(at, placements.sourcePlacement);
    return `${placements.endpoints.prefix} ${at.primary.server}/${database}`;
  }

  /** The placement whose endpoints it uses. */
  get placement(): ResolvedPlacement {
    return this.#pinned.placement;
  }

  /** Whether the database is one tenant's. */
  get isDedicated(): boolean {
    return this.placement.isolation === 'database';
  }

  /** Names it in the log. */
  get label(): string {
    const whose = this.isDedicated ? ` for the tenant "${this.placement.tenantId}"` : '';
    return `outbox of "${this.source.name}"${whose}`;
  }

  reachThrough(placement: ResolvedPlacement): void {
    this.#pinned = Object.assign(this.source.pinTo(placement), { logger: NO_LOG, subscribers: [] });
  }

  /** Runs `work` on one connection. The tables must exist. */
  use<T>(stay: Stay, work: (tables: Tables) => Promise<T>): Promise<T> {
    return this.#use(this.#access(stay, this.placement), work);
  }

  /** Like `use`, and resolves to nothing where the database or the tables have not been made. */
  async useIfMade<T>(stay: Stay, work: (tables: Tables) => Promise<T>): Promise<T | undefined> {
    try {
      const result = await this.use(stay, async (tables) => {
        const status = this.#hasTables ? 'current' : await tables.dialect.status(this.isDedicated);
        this.#hasTables = status === 'current';
        return status === 'current' ? { value: await work(tables) } : status;
      });
      if (result === 'missing') return undefined;
      if (result !== 'behind') return result.value;
    } catch (error) {
      if (isMissingDatabase(this.source, error)) return undefined;
      throw error;
    }
    await this.migrate(this.placement);
    return this.use(stay, work);
  }

  /** Whether a placement's login finds the tables, at their version and with its grants. */
  async isMigrated(placement: ResolvedPlacement): Promise<boolean> {
    const status = await this.#use(this.#access('brief', placement), ({ dialect }) =>
      dialect.status(placement.isolation === 'database'),
    ).catch(ignore);
    return status === 'current';
  }

  /** Makes or upgrades the tables, once for each login. It needs the admin role only to do either. */
  migrate(placement: ResolvedPlacement): Promise<void> {
    return this.#migrations.run(placement.primary.key, async () => {
      if (await this.isMigrated(placement)) return;
      await this.administer(placement, (admin) => this.engine.migrate(admin)).catch((cause) => {
        throw new TenancyError(
          'DATA_SOURCE_UNAVAILABLE',
          `The tables of the ${this.label} could not be made or upgraded. Run "tenancy migrate", with an adminUrl that may create them.`,
          { cause },
        );
      });
    });
  }

  administer<T>(at: ResolvedPlacement, work: (admin: AdminSession) => Promise<T>): Promise<T> {
    const pinned = this.source.pinTo({ ...at, database: this.name, tenantId: undefined });
    // A tenant's own database is made by its set-up, and never here.
    return outsideContext(() =>
      withAdminSession(pinned, { create: this.name !== at.database }, work),
    );
  }

  /** Takes note of a failed statement. If the tables have been dropped, they are made again. */
  noteFailure(error: unknown): void {
    // The default isolation level may have been raised.
    if (this.source.engine.isConflict?.(error)) this.#isStrict ||= undefined;
    if (!this.source.engine.administration.lacksObject?.(error)) return;
    this.forgetTables();
  }

  forgetTables(): void {
    this.#hasTables = false;
    this.#migrations = new Attempts();
  }

  #access(stay: Stay, placement: ResolvedPlacement): DirectAccess {
    const { engine, placements, options } = this.source;
    const { primary } = placement;
    const unbound = { isolation: undefined, database: this.name, schema: undefined };
    const settings = {
      ...engine.bindingSettings(
        { ...unbound, tenantId: undefined },
        { timeoutMs: options.statementTimeoutMs },
      ),
      ...this.engine.relaySettings(this.name),
    };
    // Tenants that fill their shared pool must not keep the relay from renewing its claims.
    if (placement.isolation !== 'database') {
      const endpoint = { ...primary, key: `${primary.key} outbox` };
      return { endpoint, role: 'primary', settings, pooled: true };
    }
    if (stay === 'pooled') return { endpoint: primary, role: 'primary', settings, pooled: true };
    const endpoint = placements.endpoints.variant(primary, 'admin', primary.options.database);
    return { endpoint, role: 'admin', settings };
  }

  #use<T>(access: DirectAccess, work: (tables: Tables) => Promise<T>): Promise<T> {
    const { name } = this.source;
    const runner = this.#pinned.runnerFor(new DirectSession(this.#pinned, access));
    const send: RelaySql = async (text, values = []) => {
      const { sql, parameters } = this.engine.forDriver(text, values);
      const { records, affected = 0 } = await runner.query(sql, parameters, true);
      return { rows: records as Record<string, unknown>[], affected };
    };
    // A serializable read of the queue would fail the app's transactions that add to it.
    const inTurn = pLimit(1);
    const sql: RelaySql = (...args) =>
      this.#isStrict
        ? inTurn(() => runner.manager.transaction('READ COMMITTED', () => send(...args)))
        : send(...args);
    const dialect = this.engine.dialect(sql, name);
    const messages = new MessageTable(sql, dialect, name);
    const inbox = new InboxTable(sql, dialect, name);
    return outsideContext(async () => {
      try {
        const { findStrictIsolation: find } = this.engine;
        this.#isStrict ??= find !== undefined && (await send(find)).rows.length > 0;
        return await work({ sql, dialect, messages, inbox });
      } catch (error) {
        this.noteFailure(error);
        throw error;
      } finally {
        await runner.release();
      }
    });
  }
}
