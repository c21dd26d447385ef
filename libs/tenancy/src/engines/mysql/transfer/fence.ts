// Pauses a tenant on MySQL and MariaDB, and closes its old placement. The pause is a lock on a row
// that the tenant's transactions share. A row tenant is then refused by its views.
import { TenancyError } from '../../../errors';
import { driverErrorOf } from '../../engine';
import { moveTable } from '../../fence';
import type { Sequence } from '../../inventory';
import { uncheckedName } from '../../transfer/names';
import type { Table } from '../../transfer/tables';
import { type FenceKeeper, REVOKED } from '../../transfer/transfer-engine';
import { about } from '../information-schema';
import { changeTable } from '../locking';
import { pauseLock, RUNNING_ROW, viewDatabase } from '../names';
import { identifier } from '../quoting';
import { FENCE_FUNCTION, FENCES, fenceStatements, pausingLock } from '../row-fence';
import { protectTables } from '../row-install';
import { MysqlReader, timeLimit } from './mysql-reader';

/** Interrupted, timed out, or deadlocked. */
const GAVE_WAY = [1317, 1205, 1969, 3024, 1213];

export abstract class MysqlFence {
  #isPausing = false;

  constructor(protected readonly reader: MysqlReader) {}

  async pause(id: string, waitMs: number, limitMs: number): Promise<boolean> {
    const { sql } = this.reader;
    this.#isPausing = true;
    await sql(
      `SET SESSION wait_timeout = ${Math.ceil(limitMs / 1_000)} ${timeLimit(Math.ceil(waitMs) + 1)}`,
    );
    await sql('SET TRANSACTION ISOLATION LEVEL READ COMMITTED');
    await sql('START TRANSACTION');
    if (!(await this.within(waitMs, `SELECT 1 FROM ${this.sharedRow(id)} FOR UPDATE`)))
      return false;
    const [running] = await this.reader.rows(
      `SELECT 1 FROM ${moveTable(id)} WHERE id = ${RUNNING_ROW} FOR UPDATE`,
    );
    if (!running) throw new TenancyError('DATA_SOURCE_UNAVAILABLE', REVOKED);
    return this.hold(pauseLock(id));
  }

  gaveWay(error: unknown): boolean {
    return GAVE_WAY.includes(driverErrorOf(error).errno ?? 0);
  }

  /** A write that takes a counter's number waits for the pause. A call of NEXTVAL does not. */
  holds({ relation }: Sequence): boolean {
    return relation === undefined;
  }

  async isUnchecked(): Promise<boolean> {
    const name = uncheckedName(this.reader.link.placement.tenantId);
    return (
      (await about(this.reader.catalog, 'ROUTINES', 'ROUTINE_NAME', `AND ROUTINE_NAME = '${name}'`))
        .length > 0
    );
  }

  async setUnchecked(isUnchecked: boolean): Promise<void> {
    if (isUnchecked === (await this.isUnchecked())) return;
    const name = uncheckedName(this.reader.link.placement.tenantId);
    await this.reader.sql(
      isUnchecked ? `CREATE PROCEDURE ${name}() BEGIN END` : `DROP PROCEDURE ${name}`,
    );
  }

  /** Frees what a pause holds besides its transaction. */
  async endPause(): Promise<void> {
    if (this.#isPausing)
      await this.reader.sql(
        `SET SESSION wait_timeout = 86400, @tenancy_wait = RELEASE_ALL_LOCKS() ${timeLimit(0)}`,
      );
    this.#isPausing = false;
  }

  protected async hold(lock: string): Promise<boolean> {
    return (await this.reader.rows(`SELECT GET_LOCK(${lock}, 0)`))[0]?.[0] === '1';
  }

  /** The end of a query for the row that the tenant's transactions lock. */
  protected abstract sharedRow(id: string): string;

  /** Resolves to false if the statement was stopped after `ms`. No time-out takes less than 1 s. */
  protected async within(ms: number, statement: string): Promise<boolean> {
    const { link, threadId, sql } = this.reader;
    let stopping: Promise<unknown> | undefined;
    const stop = () =>
      link.another((other) => new MysqlReader(other).sql(`KILL QUERY ${threadId}`));
    const timer = setTimeout(() => void (stopping = stop().catch(() => undefined)), ms);
    try {
      await sql(statement);
      return true;
    } catch (error) {
      if (this.gaveWay(error)) return false;
      throw error;
    } finally {
      clearTimeout(timer);
      // A KILL that comes late must not hit the next statement.
      if (stopping) await stopping.then(() => sql('DO 0')).catch(() => undefined);
    }
  }
}

export class RowFence extends MysqlFence implements FenceKeeper {
  readonly #key = this.reader.text(this.reader.link.placement.tenantId?.toLowerCase());

  async install(_id: string, tables: readonly Table[]): Promise<void> {
    const { link, sql } = this.reader;
    if (!(await this.#exists())) {
      const [createTable, createFunction] = fenceStatements(link.placement);
      await sql(createTable);
      // A snapshot that is older than the table cannot read it, so open transactions must end first.
      for (const { name } of tables) {
        await changeTable(sql, name, `LOCK TABLES ${identifier(name)} WRITE`);
        await sql('UNLOCK TABLES');
      }
      await sql(createFunction);
    }
    // Other tenants' look-ups lock the gap that the row goes into, and would never all have ended.
    await changeTable(sql, FENCES, `LOCK TABLES ${FENCES} WRITE`);
    await sql(`INSERT IGNORE INTO ${FENCES} VALUES (${this.#key}, FALSE)`).finally(() =>
      sql('UNLOCK TABLES'),
    );
    await link.administer((admin) => this.reader.alone(() => protectTables({ ...admin, sql }, {})));
  }

  override async pause(id: string, waitMs: number, limitMs: number): Promise<boolean> {
    const isAnnounced = await this.hold(pausingLock(this.reader.link.placement, this.#key));
    return isAnnounced && super.pause(id, waitMs, limitMs);
  }

  async close(): Promise<boolean> {
    await this.reader.sql(`UPDATE ${FENCES} SET closed = TRUE WHERE tenancy_key = ${this.#key}`);
    await this.reader.sql('COMMIT');
    await this.endPause();
    return true;
  }

  async isClosed(): Promise<boolean> {
    const closed = `SELECT 1 FROM ${this.sharedRow()} AND closed`;
    return (await this.#exists()) && (await this.reader.rows(closed)).length > 0;
  }

  async open(): Promise<void> {
    if (!(await this.isClosed())) return;
    await this.setUnchecked(false);
    await this.reader.sql(`UPDATE ${FENCES} SET closed = FALSE WHERE tenancy_key = ${this.#key}`);
  }

  seal(): Promise<void> {
    return Promise.resolve();
  }

  tidy(): Promise<void> {
    return Promise.resolve();
  }

  protected sharedRow(): string {
    return `${FENCES} WHERE tenancy_key = ${this.#key}`;
  }

  /** The function is made after the table. */
  async #exists(): Promise<boolean> {
    const views = this.reader.text(viewDatabase(this.reader.link.placement.database));
    const found = await this.reader.rows(
      `SELECT 1 FROM information_schema.ROUTINES WHERE ROUTINE_SCHEMA = ${views} AND ROUTINE_NAME = '${FENCE_FUNCTION}'`,
    );
    return found.length > 0;
  }
}
