// Pauses a tenant on MySQL and MariaDB, and closes its old placement. The pause is a lock on a row
// that the tenant's transactions share. A row tenant is then refused by its views. A database's
// tables give their names to views that refuse, in one RENAME.

import { TenancyError } from '../../../errors';
import { digest } from '../../digest';
import { driverErrorOf } from '../../engine';
import { MOVED, moveTable } from '../../fence';
import { keptName } from '../../transfer/names';
import type { Table } from '../../transfer/tables';
import { type FenceKeeper, REVOKED } from '../../transfer/transfer-engine';
import { changeTable, whenUnlocked } from '../locking';
import { RUNNING_ROW, SHARED_ROW, viewDatabase } from '../names';
import { identifier } from '../quoting';
import {
  alwaysCalling,
  FENCE_FUNCTION,
  FENCES,
  fenceStatements,
  pausingLock,
  signal,
} from '../row-fence';
import { protectTables } from '../row-install';
import { namesOf } from './catalog';
import { pauseLock } from './move-tables';
import { MysqlReader, timeLimit } from './mysql-reader';

const CHECK = 'tenancy_moved';
const SPARE = 'tenancy_view_';
/** Interrupted, timed out, or deadlocked. */
const GAVE_WAY = [1317, 1205, 1969, 3024, 1213];

abstract class MysqlFence {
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

class RowFence extends MysqlFence implements FenceKeeper {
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
    await link.administer((admin) => protectTables({ ...admin, sql }, {}));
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
    if (await this.isClosed())
      await this.reader.sql(`UPDATE ${FENCES} SET closed = FALSE WHERE tenancy_key = ${this.#key}`);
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

class OwnFence extends MysqlFence implements FenceKeeper {
  #tables: string[] = [];

  /** Makes a spare view for each table. A view needs its table, so an empty one stands in at first. */
  async install(_id: string, tables: readonly Table[]): Promise<void> {
    const { sql, link } = this.reader;
    this.#tables = tables.map(({ name }) => name);
    const [[admin] = []] = await this.reader.rows("SELECT SUBSTRING_INDEX(USER(), '@', 1)");
    // Where one account is both, an operator reads the tables by their new names.
    const operators = (await link.runtimeRole()) ? ['root', String(admin)] : [];
    const isOperator = `SUBSTRING_INDEX(USER(), '@', 1) IN (${['', ...operators].map((name) => this.reader.text(name)).join(', ')})`;
    await this.tidy();
    await sql(`CREATE FUNCTION ${CHECK}() RETURNS boolean DETERMINISTIC NO SQL
      BEGIN IF @tenancy_admin IS NULL AND NOT ${isOperator} THEN ${signal(MOVED)} END IF; RETURN TRUE; END`);
    for (const name of this.#tables) {
      const kept = identifier(keptName(name));
      await sql(`CREATE TABLE ${kept} LIKE ${identifier(name)}`);
      await sql(
        `CREATE ALGORITHM = MERGE VIEW ${spareOf(name)} AS SELECT * FROM ${kept} WHERE ${alwaysCalling(CHECK)} WITH CHECK OPTION`,
      );
      await sql(`DROP TABLE ${kept}`);
    }
  }

  async close(_id: string, waitMs: number): Promise<boolean> {
    const renames = this.#tables.map(
      (name) =>
        `${identifier(name)} TO ${identifier(keptName(name))}, ${spareOf(name)} TO ${identifier(name)}`,
    );
    const isClosed =
      renames.length === 0 || (await this.within(waitMs, `RENAME TABLE ${renames.join(', ')}`));
    if (isClosed) await this.endPause();
    return isClosed;
  }

  async isClosed(): Promise<boolean> {
    return (await this.#refusingViews()).length > 0;
  }

  async open(): Promise<void> {
    const renames = (await this.#refusingViews()).map(
      (name) =>
        `${identifier(name)} TO ${spareOf(name)}, ${identifier(keptName(name))} TO ${identifier(name)}`,
    );
    if (renames.length === 0) return;
    await whenUnlocked(
      this.reader.sql,
      'The old placement',
      `RENAME TABLE ${renames.join(', ')}`,
      30,
    );
    await this.tidy();
  }

  async tidy(): Promise<void> {
    const { reader } = this;
    if (await this.isClosed()) return;
    for (const name of await namesOf(reader, 'VIEW'))
      if (name.startsWith(SPARE)) await reader.sql(`DROP VIEW ${identifier(name)}`);
    // A stand-in is empty, and its table is still there.
    const tables = await namesOf(reader, 'BASE TABLE');
    for (const kept of tables.map(keptName).filter((name) => has(tables, name))) {
      const rows = await reader.rows(`SELECT 1 FROM ${identifier(kept)} LIMIT 1`);
      if (rows.length === 0) await reader.sql(`DROP TABLE ${identifier(kept)}`);
    }
    await reader.sql(`DROP FUNCTION IF EXISTS ${CHECK}`);
  }

  protected sharedRow(id: string): string {
    return `${moveTable(id)} WHERE id = ${SHARED_ROW}`;
  }

  async #refusingViews(): Promise<string[]> {
    const tables = await namesOf(this.reader, 'BASE TABLE');
    return (await namesOf(this.reader, 'VIEW')).filter((name) => has(tables, keptName(name)));
  }
}

const spareOf = (table: string) => SPARE + digest(table);

/** The server may list a name in lower case. */
const has = (names: string[], name: string) =>
  names.includes(name) || names.includes(name.toLowerCase());

export function mysqlFence(reader: MysqlReader): FenceKeeper & { endPause(): Promise<void> } {
  return reader.link.placement.isolation === 'row' ? new RowFence(reader) : new OwnFence(reader);
}
