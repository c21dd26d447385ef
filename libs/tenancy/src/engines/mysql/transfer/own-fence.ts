// The fence of a tenant's own database on MySQL and MariaDB. One row of the move's table closes it
// for all writes at once. A RENAME then gives each table's name to a view that refuses reads too.
// That takes seconds for hundreds of tables, so the move goes on once the RENAME holds its locks.
import { setTimeout as sleep } from 'node:timers/promises';
import { digest } from '../../digest';
import { MOVED, moveTable } from '../../fence';
import type { Sequence } from '../../inventory';
import { keptName } from '../../library-objects';
import type { Table } from '../../transfer/tables';
import type { FenceKeeper } from '../../transfer/transfer-engine';
import { about } from '../information-schema';
import { readInventory } from '../inventory';
import { changeTable, whenUnlocked } from '../locking';
import { pauseLock, SHARED_ROW } from '../names';
import { identifier } from '../quoting';
import { alwaysCalling, signal } from '../row-fence';
import { MysqlFence } from './fence';
import { movesIn, namesOf } from './move-tables';
import { MysqlReader } from './mysql-reader';

const CHECK = 'tenancy_moved';
const SPARE = 'tenancy_view_';
/** The procedure whose comment lists the foreign keys that `seal` has dropped. */
const KEYS = 'tenancy_fence';
const POLL_MS = 10;
/** A RENAME that was seen at work this often in a row holds its locks. */
const POLLS_AT_WORK = 4;

const spareOf = (table: string) => SPARE + digest(table);
const to = (from: string, name: string) => `${identifier(from)} TO ${identifier(name)}`;
const swapOf = (name: string) => [to(name, keptName(name)), to(spareOf(name), name)];

/** The server may list a name in lower case. */
const has = (names: readonly string[], name: string) =>
  names.includes(name) || names.includes(name.toLowerCase());

export class OwnFence extends MysqlFence implements FenceKeeper {
  #tables: string[] = [];
  #sequences: string[] = [];
  #renaming: Promise<unknown> | undefined;

  /** Makes a spare view for each table. A view needs its table, so an empty one stands in at first. */
  async install(_id: string, tables: readonly Table[], sequences: readonly Sequence[]) {
    const { sql, link } = this.reader;
    this.#tables = tables.map(({ name }) => name);
    this.#sequences = sequences.flatMap(({ relation }) => relation?.name ?? []);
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

  async close(id: string, waitMs: number): Promise<boolean> {
    const { sql } = this.reader;
    const end = performance.now() + waitMs;
    const setClosed = (isClosed: boolean) =>
      sql(`UPDATE ${moveTable(id)} SET closed = ${isClosed} WHERE id = ${SHARED_ROW}`);
    await setClosed(true);
    await sql('COMMIT');
    // No one learns that it is closed before the pause ends, so it can still be opened.
    const isClosed =
      (await this.#rename(
        this.#sequences.map((name) => to(name, keptName(name))),
        end,
      )) && (await this.#rename(this.#tables.flatMap(swapOf), end));
    if (!isClosed) {
      await this.#renameBack();
      await setClosed(false);
    }
    await this.endPause();
    return isClosed;
  }

  /** Resolves to true once a RENAME holds its locks or has ended, and to false if it was stopped. */
  async #rename(renames: string[], end: number): Promise<boolean> {
    if (renames.length === 0) return true;
    await this.#renaming;
    const { reader } = this;
    let threadId = 0;
    let outcome: boolean | undefined;
    const renaming = reader.link
      .another(async (link) => {
        const other = await new MysqlReader(link).open();
        threadId = other.threadId;
        await other.alone(() => other.sql(`RENAME TABLE ${renames.join(', ')}`));
      })
      .then(
        () => true,
        () => false,
      );
    this.#renaming = renaming.then((isDone) => (outcome = isDone));

    for (
      let atWork = 0;
      outcome === undefined;
      await Promise.race([this.#renaming, sleep(POLL_MS)])
    ) {
      const [[state] = []] = await reader.rows(
        `SELECT IFNULL(STATE, '') FROM information_schema.PROCESSLIST WHERE ID = ${threadId} AND INFO LIKE 'RENAME%'`,
      );
      const isWaiting = state?.startsWith('Waiting for') === true;
      atWork = state === undefined || isWaiting ? 0 : atWork + 1;
      if (atWork === POLLS_AT_WORK) return true;
      // MariaDB cannot undo a RENAME that is stopped at work.
      if (isWaiting && performance.now() > end)
        await reader.sql(`KILL QUERY ${threadId}`).catch(() => undefined);
    }
    return outcome;
  }

  async seal(): Promise<void> {
    const { reader } = this;
    await this.#renaming;
    if (!(await this.isClosed())) return;
    await reader.alone(async () => {
      const [tables, views] = [await namesOf(reader, 'BASE TABLE'), await namesOf(reader, 'VIEW')];
      const sequences = await namesOf(reader, 'SEQUENCE');
      // A RENAME that was stopped may have left a table under its new name, and its view without the old.
      const names = new Set([...tables, ...tables.map((name) => name.slice(keptName('').length))]);
      const renames = [
        ...sequences
          .filter((name) => !name.startsWith(keptName('')))
          .map((name) => to(name, keptName(name))),
        ...[...names]
          .filter((name) => views.includes(spareOf(name)))
          .flatMap((name) => swapOf(name).slice(has(tables, name) ? 0 : 1)),
      ];
      await this.#renameAll(renames);
    });
    await this.#dropSharedKeys();
  }

  /** With these keys, no one could delete a shared row that the old data refers to. */
  async #dropSharedKeys(): Promise<void> {
    const { sql, catalog } = this.reader;
    const elsewhere = 'AND UNIQUE_CONSTRAINT_SCHEMA <> CONSTRAINT_SCHEMA';
    if ((await about(catalog, 'REFERENTIAL_CONSTRAINTS', 'TABLE_NAME', elsewhere)).length === 0)
      return;
    const keys = (await readInventory(catalog)).tables.flatMap(({ name, foreignKeys }) =>
      foreignKeys.flatMap(({ parent, constraint }) =>
        parent.schema && constraint ? { table: name, ...constraint } : [],
      ),
    );
    const adds = keys.map(
      ({ table, name, definition }) =>
        `ALTER TABLE ${identifier(table)} ADD CONSTRAINT ${identifier(name)} ${definition}`,
    );
    if (!(await this.#noted()))
      await sql(`CREATE PROCEDURE ${KEYS}() COMMENT ? BEGIN END`, [JSON.stringify(adds)]);
    for (const { table, name } of keys)
      await changeTable(
        sql,
        table,
        `ALTER TABLE ${identifier(table)} DROP FOREIGN KEY ${identifier(name)}`,
      );
  }

  /** The server checks the rows. If one refers to a shared row that is gone, the keys stay away. */
  async #addSharedKeys(): Promise<void> {
    const { sql } = this.reader;
    const adds = await this.#noted();
    if (!adds) return;
    // An earlier try may have added some.
    await this.#dropSharedKeys();
    await sql('SET @tenancy_checks = @@foreign_key_checks, foreign_key_checks = 1');
    try {
      for (const add of adds) await sql(add);
    } catch (error) {
      await this.#dropSharedKeys();
      throw error;
    } finally {
      await sql('SET foreign_key_checks = @tenancy_checks');
    }
  }

  async #noted(): Promise<string[] | undefined> {
    const [[comment] = []] = await about(
      this.reader.catalog,
      'ROUTINES',
      'ROUTINE_COMMENT',
      `AND ROUTINE_NAME = '${KEYS}'`,
    );
    return comment ? (JSON.parse(comment) as string[]) : undefined;
  }

  async isClosed(): Promise<boolean> {
    const { reader } = this;
    for (const id of await movesIn(reader)) {
      // The table of an earlier release's move has no such column.
      const [[, closed, pausing] = []] = await reader.rows(
        `SELECT t.*, IS_USED_LOCK(${pauseLock(id)}) IS NOT NULL FROM ${moveTable(id)} t WHERE id = ${SHARED_ROW}`,
      );
      if (closed === '1' && pausing !== undefined) return pausing === '0';
    }
    const tables = await namesOf(reader, 'BASE TABLE');
    return (await namesOf(reader, 'VIEW')).some((name) => has(tables, keptName(name)));
  }

  async open(): Promise<void> {
    const { sql } = this.reader;
    if (!(await this.isClosed())) return;
    await this.#addSharedKeys();
    await sql(`DROP PROCEDURE IF EXISTS ${KEYS}`);
    await this.setUnchecked(false);
    await this.#renameBack();
    await this.tidy();
  }

  async #renameAll(renames: string[]): Promise<void> {
    const rename = `RENAME TABLE ${renames.join(', ')}`;
    if (renames.length > 0) await whenUnlocked(this.reader.sql, 'The old placement', rename, 30);
  }

  /** Undoes whatever part of the RENAME is done. */
  async #renameBack(): Promise<void> {
    const { reader } = this;
    await this.#renaming;
    await reader.alone(async () => {
      const [tables, views] = [await namesOf(reader, 'BASE TABLE'), await namesOf(reader, 'VIEW')];
      const sequences = (await namesOf(reader, 'SEQUENCE')).filter((name) =>
        name.startsWith(keptName('')),
      );
      const missing = this.#tables.filter((name) => !has(tables, name) && !has(views, name));
      const renames = [
        ...sequences.map((name) => to(name, name.slice(keptName('').length))),
        ...missing.map((name) => to(keptName(name), name)),
        ...views
          .filter((name) => has(tables, keptName(name)))
          .flatMap((name) => [to(name, spareOf(name)), to(keptName(name), name)]),
      ];
      await this.#renameAll(renames);
    });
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
}
