// Pauses a tenant on PostgreSQL, and closes its old placement. A row tenant is refused by a trigger
// and by its binding. A schema's or database's tables give their names to views that refuse.

import { TenancyError } from '../../../errors';
import { driverErrorOf } from '../../engine';
import { MOVED, moveTable, PAUSED, REFUSALS } from '../../fence';
import { isBookkeeping, keptName } from '../../transfer/names';
import type { Table, TableName } from '../../transfer/tables';
import { type FenceKeeper, REVOKED } from '../../transfer/transfer-engine';
import { fenceName, fenceState, lockKey, MOVED_PREFIX } from '../fence-check';
import { DML } from '../grants';
import { anonymousBlock, changeTable, whenUnlocked } from '../locking';
import { SUPPORT_SCHEMA, TENANT_SETTING } from '../names';
import { identifier, literal } from '../quoting';
import { IS_ADMIN } from '../row-policies';
import { IS_OWNED, jsonRows, relations, tableName } from './catalog';
import type { PostgresReader } from './postgres-reader';

const UNDEFINED_COLUMN = '42703';
const TRIGGER = 'tenancy_fence';
/** A statement's or a lock's time-out, or a deadlock. */
const GAVE_WAY = ['57014', '55P03', '40P01'];

const raise = (code: keyof typeof REFUSALS) =>
  `RAISE USING ERRCODE = '${code}', MESSAGE = '${REFUSALS[code]}';`;

abstract class PostgresFence {
  protected readonly name: string;

  constructor(protected readonly reader: PostgresReader) {
    this.name = fenceName(reader.link.placement);
  }

  async pause(id: string, waitMs: number, limitMs: number): Promise<boolean> {
    await this.reader.begin('READ COMMITTED');
    return this.within(waitMs, [
      `SET LOCAL idle_in_transaction_session_timeout = ${limitMs}`,
      `SELECT running FROM ${this.reader.fullName({ name: moveTable(id) })}`,
      `SELECT pg_advisory_xact_lock(${lockKey(literal(this.name))})`,
      ...this.locks(),
    ]).catch((error: unknown) => {
      if (driverErrorOf(error).code !== UNDEFINED_COLUMN) throw error;
      throw new TenancyError('DATA_SOURCE_UNAVAILABLE', REVOKED);
    });
  }

  async close(_id: string, waitMs: number): Promise<boolean> {
    const isClosed = await this.within(waitMs, this.closing());
    if (isClosed) await this.reader.end('COMMIT');
    return isClosed;
  }

  gaveWay(error: unknown): boolean {
    return GAVE_WAY.includes(driverErrorOf(error).code ?? '');
  }

  tidy(): Promise<void> {
    return Promise.resolve();
  }

  protected abstract locks(): string[];
  protected abstract closing(): string[];

  /** Runs statements one by one, and resolves to false if they take more than `ms` in all. */
  protected async within(ms: number, statements: string[]): Promise<boolean> {
    const end = performance.now() + ms;
    try {
      for (const statement of statements) {
        const left = Math.max(1, Math.round(end - performance.now()));
        await this.reader.sql(`SET LOCAL statement_timeout = ${left}; ${statement}`);
      }
      return true;
    } catch (error) {
      if (this.gaveWay(error)) return false;
      throw error;
    }
  }

  protected async exists(lookUp: string, name: string): Promise<boolean> {
    return (await this.reader.rows(`SELECT ${lookUp}(${literal(name)})`))[0]?.[0] !== null;
  }
}

class RowFence extends PostgresFence implements FenceKeeper {
  async install(_id: string, tables: readonly Table[]): Promise<void> {
    const { reader } = this;
    const routine = reader.fullName({ name: TRIGGER });
    const start = literal(`${identifier(reader.link.placement.schema)}.${MOVED_PREFIX}`);
    const body = `DECLARE tenant text := lower(current_setting('${TENANT_SETTING}', true) COLLATE "C"); fence text; state text;
      BEGIN
        IF tenant <> '' AND (${IS_ADMIN}) IS NOT TRUE THEN
          fence := ${start} || left(encode(sha256(convert_to(tenant, 'UTF8')), 'hex'), 32);
          state := ${fenceState('fence', true)};
          IF state = 'paused' THEN ${raise(PAUSED)} ELSIF state IS NOT NULL THEN ${raise(MOVED)} END IF;
        END IF;
        RETURN NULL;
      END`;
    // It is replaced, since a restored copy may name another schema.
    const create = `CREATE OR REPLACE FUNCTION ${routine}() RETURNS trigger LANGUAGE plpgsql AS ${literal(body)}`;
    await reader.sql(`SELECT pg_advisory_xact_lock(${lockKey(literal(routine))}); ${create}`);
    for (const table of tables.flatMap((each) => [each, ...(each.partitions ?? [])])) {
      const name = reader.fullName(table);
      const [has] = await reader.rows(
        `SELECT FROM pg_trigger WHERE tgrelid = ${literal(name)}::regclass AND tgname = '${TRIGGER}'`,
      );
      const trigger = `CREATE OR REPLACE TRIGGER ${TRIGGER} BEFORE INSERT OR UPDATE OR DELETE ON ${name} EXECUTE FUNCTION ${routine}()`;
      if (!has) await changeTable(reader.sql, table.name, [trigger]);
    }
  }

  isClosed(): Promise<boolean> {
    return this.exists('to_regclass', this.name);
  }

  async open(): Promise<void> {
    if (await this.isClosed()) await this.reader.sql(`DROP TYPE IF EXISTS ${this.name}`);
  }

  protected locks(): string[] {
    return [];
  }

  protected closing(): string[] {
    return [`CREATE TYPE ${this.name} AS ()`];
  }
}

type Relation = TableName & { kind: string };

class OwnFence extends PostgresFence implements FenceKeeper {
  readonly #check = this.reader.fullName({ name: 'tenancy_moved' });
  readonly #refuse = this.reader.fullName({ name: TRIGGER });
  #tables: Relation[] = [];
  #mayRead = '';
  #runtimeRole: string | undefined;

  async install(): Promise<void> {
    const { link } = this.reader;
    const shared = [...link.layout.shared].filter(({ schema }) => schema === link.placement.schema);
    this.#tables = (await this.#relations()).filter(
      ({ name }) =>
        !isBookkeeping(link.layout, name) && !shared.some(({ tableName }) => tableName === name),
    );
    const [[admin] = []] = await this.reader.rows('SELECT quote_ident(current_user)');
    const runtime = (this.#runtimeRole = await link.runtimeRole()) ?? admin;
    // Where one role is both, a schema tenant's search path tells the app from an operator.
    const isOperator =
      link.placement.isolation === 'schema'
        ? `current_setting('search_path') NOT LIKE '%${SUPPORT_SCHEMA}%'`
        : `to_regrole(quote_ident(current_user)) <> to_regrole(${literal(String(runtime))})`;
    this.#mayRead = `(${IS_ADMIN} OR ${isOperator}) AND pg_has_role(to_regrole(${literal(String(admin))}), 'USAGE')`;
  }

  isClosed(): Promise<boolean> {
    return this.exists('to_regproc', this.#check);
  }

  async open(): Promise<void> {
    if (!(await this.isClosed())) return;
    const all = await this.#relations();
    const renames = all
      .filter(({ name }) => all.some((each) => each.name === keptName(name)))
      .map(
        (view) =>
          `ALTER TABLE ${this.reader.fullName({ ...view, name: keptName(view.name) })} RENAME TO ${identifier(view.name)}`,
      );
    const drops = [this.#check, this.#refuse].map((name) => `DROP FUNCTION ${name} CASCADE`);
    await whenUnlocked(this.reader.sql, 'The old placement', [...drops, ...renames], 30);
  }

  protected locks(): string[] {
    const tables = this.#tables.filter(({ kind }) => kind === 'r' || kind === 'p');
    const names = tables.map((table) => literal(this.reader.fullName(table)));
    // An instance that has not heard of the move takes tables in its own order. To give way before
    // the server fails its transaction for a deadlock, this waits long only while it holds no table.
    return [
      anonymousBlock(`DECLARE names text[] := ARRAY[${names.join(', ')}]::text[]; wanted text;
        BEGIN LOOP BEGIN
          FOREACH wanted IN ARRAY names LOOP
            PERFORM set_config('lock_timeout', CASE wanted WHEN names[1] THEN '0' ELSE '20ms' END, true);
            EXECUTE 'LOCK ' || wanted;
          END LOOP;
          PERFORM set_config('lock_timeout', '0', true);
          RETURN;
        EXCEPTION WHEN lock_not_available THEN names := wanted || array_remove(names, wanted);
        END; END LOOP; END`),
    ];
  }

  protected closing(): string[] {
    const check = `BEGIN IF (${this.#mayRead}) IS NOT TRUE THEN ${raise(MOVED)} END IF; RETURN true; END`;
    // Without its rights, the app would be refused all the same, but could not tell why.
    const role = this.#runtimeRole ?? 'CURRENT_USER';
    const functions = [
      `CREATE FUNCTION ${this.#check}() RETURNS boolean LANGUAGE plpgsql STABLE AS ${literal(check)}`,
      `CREATE FUNCTION ${this.#refuse}() RETURNS trigger LANGUAGE plpgsql AS ${literal(`BEGIN ${raise(MOVED)} END`)}`,
      `GRANT EXECUTE ON FUNCTION ${this.#check} TO ${role}`,
    ];
    const swaps = this.#tables.map((table) => {
      const name = this.reader.fullName(table);
      const kept = this.reader.fullName({ ...table, name: keptName(table.name) });
      const trigger = `CREATE TRIGGER ${TRIGGER} BEFORE INSERT OR UPDATE OR DELETE ON ${kept} EXECUTE FUNCTION ${this.#refuse}()`;
      return `ALTER TABLE ${name} RENAME TO ${identifier(keptName(table.name))};
        CREATE VIEW ${name} AS SELECT * FROM ${kept} WHERE ${this.#check}();
        GRANT ${DML} ON ${name} TO ${role}; ${table.kind === 'm' ? '' : trigger}`;
    });
    return [functions.join(';'), ...swaps];
  }

  /** Views are among them, since they would go on reading the renamed tables. */
  #relations(): Promise<Relation[]> {
    const { reader } = this;
    return jsonRows(
      reader,
      `SELECT ${tableName(reader, 'c')} || jsonb_build_object('kind', relkind) ${relations(reader, 'r,p,v,m')} AND ${IS_OWNED}`,
    );
  }
}

export function postgresFence(reader: PostgresReader): FenceKeeper {
  return reader.link.placement.isolation === 'row' ? new RowFence(reader) : new OwnFence(reader);
}
