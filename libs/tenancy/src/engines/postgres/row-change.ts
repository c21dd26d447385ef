// Keeps row isolation whole while a migration runs on PostgreSQL, and out of its way. A policy is
// lifted only when it blocks a statement, and only inside a transaction, where no one else sees it.

import { Logger } from '@nestjs/common';
import type { AdminSession, RowChange } from '../administration';
import { driverErrorOf } from '../engine';
import { checksUnmappedKey } from '../guards';
import type { Span } from '../lexer';
import { captures, means, TABLE_NAME } from '../sql-names';
import { POSTGRES } from '../dialect';
import { endsTransaction } from '../transaction-control';
import { CALLS_CITUS, refuseCitusTables, withCitusAdvice } from './citus';
import { unlessItFails } from './locking';
import { identifier } from './quoting';
import {
  columnsByTable,
  presentTables,
  tablesIn,
  type TableState,
  unmappedTables,
  unmappedTenantTables,
} from './row-catalog';
import { admitting, alter, dropGuard, grantTables, protectTables } from './row-install';
import { ADMIN_POLICY, POLICY, protectUnmapped, REPORTING_POLICY } from './row-policies';

const MAY_CHANGE_TABLES = /\b(?:create|alter|drop|into|do|call)\b/i;
const MAY_BE_BLOCKED = /\b(?:alter|drop|do|call|truncate|index)\b/i;
const RUNS_ALONE =
  /\b(?:(?:create_distributed_table_)?concurrently|vacuum|commit|rollback|(?:create|alter|drop|reindex)\s+(?:database|tablespace|system|subscription))\b/i;
const DEPENDED_ON = ['0A000', '2BP01'];
const PENDING_TRIGGER_EVENTS = '55006';

function runsAlone(text: string): boolean {
  const options = { hidesNames: true, opens: ({ kind }: Span) => kind === 'body' };
  return RUNS_ALONE.test(text) && RUNS_ALONE.test(POSTGRES.code(text, options).text);
}

function isBlockedByPolicy(error: unknown): boolean {
  const { code = '', detail = '' } = driverErrorOf(error);
  return (
    DEPENDED_ON.includes(code) && [POLICY, REPORTING_POLICY].some((name) => detail.includes(name))
  );
}

/** The tables that a text fills from one of `sources`. */
function copiesIn(sql: string, sources: string[]): string[] {
  const text = POSTGRES.runnable(sql);
  if (/\bcreate\s+(?:or\s+replace\s+)?(?:function|procedure|rule)\b/i.test(text)) return [];
  const target = String.raw`\b(?:create\s+(?:unlogged\s+)?table(?:\s+if\s+not\s+exists)?|into(?:\s+unlogged)?(?:\s+table)?)\s+${TABLE_NAME}`;
  const after = [
    String.raw`\b(?:from|join|using|as\s+table)\s+(?:only\s+)?`,
    String.raw`(?<=\bfrom\s[^()]{0,200}),\s*`,
  ];
  const readsSource = (statement: string) =>
    after
      .flatMap((start) => captures(start + TABLE_NAME, statement))
      .some(([name = '']) => sources.some((table) => means(name, table)));
  return text
    .split(';')
    .filter(
      (statement) => /\b(?:select|merge|as\s+table)\b/i.test(statement) && readsSource(statement),
    )
    .flatMap((statement) => captures(target, statement).map(([name = '']) => name));
}

export class PostgresRowChange implements RowChange {
  /** The tables that were filled from a tenant table, as the statements name them. */
  readonly #copies: string[] = [];
  /** The tables that this run has closed to all tenants. */
  readonly #closed = new Set<string>();
  /** Whether a transaction is open, once a migration has sent BEGIN or COMMIT by itself. */
  #byHand: boolean | undefined;

  /** @param before The placement's tables before the first statement. */
  constructor(
    private readonly admin: AdminSession,
    private readonly before: TableState[],
  ) {
    // A statement that a policy blocks is sent again, so its failure is not for the app's log.
    const { connection } = admin.runner;
    const { logger } = connection;
    const logQueryError: typeof logger.logQueryError = (error, ...rest) =>
      isBlockedByPolicy(error) ? undefined : void logger.logQueryError(error, ...rest);
    const get = (_target: object, key: keyof typeof logger) =>
      key === 'logQueryError' ? logQueryError : logger[key].bind(logger);
    Object.assign(connection, { logger: new Proxy({}, { get }) });
  }

  run<T>(text: string, send: () => Promise<T>): Promise<T> {
    if (!CALLS_CITUS.test(text)) return this.#run(text, send);
    return this.#run(text, async () => {
      const result = await send().catch((error: unknown) => {
        throw withCitusAdvice(this.admin.layout, text, error);
      });
      await refuseCitusTables(this.admin);
      return result;
    });
  }

  async #run<T>(text: string, send: () => Promise<T>): Promise<T> {
    const { sql, runner } = this.admin;
    const control = POSTGRES.controlOf(text);
    if (control === 'commit') await this.secure();
    if (control === 'begin' || endsTransaction(control))
      this.#byHand = control === 'begin' && !runsAlone(text);
    if (![MAY_CHANGE_TABLES, MAY_BE_BLOCKED, CALLS_CITUS].some((words) => words.test(text)))
      return send();
    this.#noteCopies(text);
    if (control !== undefined || runsAlone(text)) {
      const result = await send();
      await this.secure();
      return result;
    }
    if (this.#byHand ?? runner.isTransactionActive) return this.#unblocked(text, send);
    await sql('BEGIN');
    try {
      const result = await this.#unblocked(text, send);
      await this.secure();
      await sql('COMMIT');
      return result;
    } catch (error) {
      await sql('ROLLBACK').catch(() => undefined);
      throw error;
    }
  }

  async secure(): Promise<void> {
    await protectTables(this.admin);
    await this.#protectUnmapped();
    await grantTables(this.admin);
  }

  async finish(releases: boolean): Promise<void> {
    await this.#removeUnused(releases);
    await this.secure();
    if (this.#closed.size === 0) return;
    for (const { name, enabled, intact } of await tablesIn(this.admin)) {
      if (!this.#closed.has(name) || !enabled || intact) continue;
      new Logger('Tenancy').warn(
        `The table "${name}" holds tenants' rows and is no entity's, so only migrations can read it. For the app to use it, map it to an entity with a @TenantColumn(), or to a @SharedEntity().`,
      );
    }
  }

  #noteCopies(text: string): void {
    const { tenantTables, tenantViews } = this.admin.layout;
    const sources = [
      ...this.before.filter(({ policies }) => policies.includes(POLICY)).map(({ name }) => name),
      ...tenantTables.map(({ name }) => name),
      ...tenantViews.map(({ tableName }) => tableName),
      ...this.#copies.map((name) => name.replaceAll('"', '')),
    ];
    this.#copies.push(...copiesIn(text, sources));
  }

  /** Sends a statement. Each time that a library object blocks it, that is lifted for it. */
  async #unblocked<T>(text: string, send: () => Promise<T>): Promise<T> {
    if (!MAY_BE_BLOCKED.test(text)) return send();
    const { sql } = this.admin;
    const restore: string[] = [];
    for (let settled = false; ;) {
      await sql('SAVEPOINT tenancy_statement');
      try {
        const result = await send();
        await sql(['RELEASE tenancy_statement', ...restore].join(';'));
        return result;
      } catch (error) {
        const { code = '', detail = '' } = driverErrorOf(error);
        const byPolicy = isBlockedByPolicy(error);
        const byGuard: boolean = code === PENDING_TRIGGER_EVENTS && !settled;
        if (!byPolicy && !byGuard) throw error;
        await sql('ROLLBACK TO tenancy_statement; RELEASE tenancy_statement');
        settled ||= byGuard;
        const lifted = byPolicy ? await this.#liftPolicies(detail) : [];
        const isFreed = byGuard ? await this.#settleGuards() : lifted.length > 0;
        if (!isFreed) throw error;
        restore.push(...lifted);
      }
    }
  }

  /** Blanks the policies that an error names. Resolves to the statements that restore them. */
  async #liftPolicies(detail: string): Promise<string[]> {
    const policies = await this.admin.sql<{ name: string; policy: string; condition: string }>(
      `SELECT polrelid::regclass::text AS name, polname AS policy, pg_get_expr(polqual, polrelid) AS condition
       FROM pg_policy WHERE polname IN ('${POLICY}', '${REPORTING_POLICY}') AND pg_get_expr(polqual, polrelid) <> 'false'
         AND strpos($1, pg_describe_object('pg_policy'::regclass, oid, 0) || ' ') > 0`,
      [detail],
    );
    const set = ({ name, policy }: (typeof policies)[number], condition: string) =>
      `ALTER POLICY ${policy} ON ${name} USING (${condition})`;
    for (const each of policies) await alter(this.admin, each.name, [set(each, 'false')]);
    // A policy whose column is gone stays blank, and admits no row.
    return policies.map((each) => unlessItFails(set(each, each.condition)));
  }

  /** Runs the deferred guards now, if there are any. A table with checks pending cannot be altered. */
  async #settleGuards(): Promise<boolean> {
    const guards = await this.admin.sql<{ name: string }>(
      `SELECT format('%s.%I', connamespace::regnamespace, conname) AS name FROM pg_constraint
       WHERE contype = 't' AND condeferrable AND conname LIKE 'tenancy\\_reference\\_%'
         AND connamespace = to_regnamespace($1)`,
      [identifier(this.admin.placement.schema)],
    );
    if (guards.length === 0) return false;
    await this.admin.sql(`SET CONSTRAINTS ${guards.map(({ name }) => name).join()} IMMEDIATE`);
    return true;
  }

  /** Protects the tables with tenants' rows that this run made or filled, and no entity maps. */
  async #protectUnmapped(): Promise<void> {
    const { admin } = this;
    const { placement, layout } = admin;
    const states = await tablesIn(admin);
    const isNew = ({ name, isApps }: TableState) =>
      isApps && !this.before.some((each) => each.name === name);
    const isCopy = ({ name }: TableState) => this.#copies.some((copy) => means(copy, name));
    const tables = new Set([
      ...unmappedTenantTables(states, layout).filter(isNew),
      ...unmappedTables(states, layout).filter(isCopy),
    ]);
    for (const state of tables) {
      const { name, keys, columns } = state;
      const isOwned = columns.some((column) => layout.isTenantColumn(column));
      const parents = keys.filter(
        ({ table, required }) =>
          required && !isOwned && states.some((each) => each.name === table && each.intact),
      );
      const statements = protectUnmapped(placement.schema, name, parents);
      await alter(admin, name, [...statements, ...(await admitting(admin, state))]);
      if (parents.length === 0) this.#closed.add(name);
    }
  }

  /** Removes guards of relations that are gone, and frees tables that are no longer tenants'. */
  async #removeUnused(releases: boolean): Promise<void> {
    const { admin } = this;
    const { placement, layout, reportingRole } = admin;
    const states = await tablesIn(admin);
    const mapped = layout.tablesPresentIn(columnsByTable(states));
    for (const { name, triggers, state } of presentTables(states, placement, layout)) {
      const table = mapped.find((each) => each.name === name);
      const unused = state.guards.filter(
        (guard) =>
          table &&
          !triggers.includes(guard.name) &&
          !checksUnmappedKey(guard.body, state.keys, table),
      );
      const reports = !reportingRole && state.policies.includes(REPORTING_POLICY);
      await alter(admin, name, [
        ...unused.map((guard) => dropGuard(admin, guard.name)),
        ...(reports
          ? [`DROP POLICY ${REPORTING_POLICY} ON ${identifier(placement.schema, name)}`]
          : []),
      ]);
    }
    const intact = new Set(states.filter((state) => state.intact).map(({ name }) => name));
    const freed = layout.tablesWithoutTenants((name) => !intact.has(name), releases);
    for (const { name, partitionOf, triggers, guards } of states) {
      if (!freed.includes(partitionOf ?? name) || !triggers.includes('tenancy_truncate')) continue;
      const table = identifier(placement.schema, name);
      await alter(admin, name, [
        `ALTER TABLE ${table} NO FORCE ROW LEVEL SECURITY, DISABLE ROW LEVEL SECURITY`,
        ...[POLICY, ADMIN_POLICY, REPORTING_POLICY].map(
          (p) => `DROP POLICY IF EXISTS ${p} ON ${table}`,
        ),
        `DROP TRIGGER tenancy_truncate ON ${table}`,
        ...guards.map((guard) => dropGuard(admin, guard.name)),
      ]);
    }
  }
}
