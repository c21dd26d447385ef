// Pauses a tenant on PostgreSQL, and closes its old placement. A row tenant is refused by a trigger
// and by its binding.
import { TenancyError } from '../../../errors';
import { driverErrorOf } from '../../engine';
import { MOVED, moveTable, PAUSED, REFUSALS } from '../../fence';
import { uncheckedName } from '../../transfer/names';
import type { Table } from '../../transfer/tables';
import { type FenceKeeper, REVOKED } from '../../transfer/transfer-engine';
import { fenceName, fenceState, lockKey, MOVED_PREFIX } from '../fence-check';
import { changeTable } from '../locking';
import { TENANT_SETTING } from '../names';
import { identifier, literal } from '../quoting';
import { IS_ADMIN } from '../row-policies';
import type { PostgresReader } from './postgres-reader';

const UNDEFINED_COLUMN = '42703';
export const TRIGGER = 'tenancy_fence';
/** A statement's or a lock's time-out, or a deadlock. */
const GAVE_WAY = ['57014', '55P03', '40P01'];

export const raise = (code: keyof typeof REFUSALS) =>
  `RAISE USING ERRCODE = '${code}', MESSAGE = '${REFUSALS[code]}';`;

export abstract class PostgresFence {
  protected readonly name: string;
  readonly #unchecked: string;

  constructor(protected readonly reader: PostgresReader) {
    this.name = fenceName(reader.link.placement);
    this.#unchecked = reader.fullName({ name: uncheckedName(reader.link.placement.tenantId) });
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

  isUnchecked(): Promise<boolean> {
    return this.exists('to_regclass', this.#unchecked);
  }

  async setUnchecked(isUnchecked: boolean): Promise<void> {
    if (isUnchecked === (await this.isUnchecked())) return;
    const name = this.#unchecked;
    await this.reader.sql(isUnchecked ? `CREATE TYPE ${name} AS ()` : `DROP TYPE ${name}`);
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

export class RowFence extends PostgresFence implements FenceKeeper {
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

  /** Row tenants share them. */
  holds(): boolean {
    return false;
  }

  seal(): Promise<void> {
    return Promise.resolve();
  }

  async open(): Promise<void> {
    if (!(await this.isClosed())) return;
    await this.setUnchecked(false);
    await this.reader.sql(`DROP TYPE IF EXISTS ${this.name}`);
  }

  protected locks(): string[] {
    return [];
  }

  protected closing(): string[] {
    return [`CREATE TYPE ${this.name} AS ()`];
  }
}
