// Keeps row tenants served while a migration runs on MySQL, where each DDL statement commits. Views
// and triggers stop naming a column before it goes, and follow each statement that changes a table.

import { TenancyError } from '../../errors';
import type { AdminSession, RowChange } from '../administration';
import { driverErrorOf } from '../engine';
import {
  ALTER_TABLE,
  alteredColumns,
  captures,
  DROP_COLUMN,
  means,
  NAME,
  TABLE_NAME,
  unquoted,
} from '../sql-names';
import { MYSQL } from '../dialect';
import { AppCode } from './app-code';
import { readCatalog } from './catalog';
import { changeTable, sendDdl } from './locking';
import { DROP_TRIGGER_PREFIX } from './names';
import { identifier } from './quoting';
import { protectTables } from './row-install';
import { TRIGGER_PREFIX } from './row-views';

const CHANGES_TABLES =
  /(?:^|;)\s*(?:alter|rename|drop)\s+(?:online\s+|ignore\s+)*tables?\b|^create\s+(?:or\s+replace\s+)?view\b/i;
const RENAME_COLUMN = String.raw`\b(?:rename\s+column|change(?:\s+column)?)\s+(?!column\b)(${NAME})\s+(?!\1\s)`;
const CREATE_TRIGGER = String.raw`^\s*?create\s[^(;]{0,400}?\btrigger\s+(?:if\s+not\s+exists\s+)?${TABLE_NAME}\s+\w+\s+\w+\s+on\s+${TABLE_NAME}\s+for\s+each\s+row\b([^]*)`;
const TRIGGER_IN_WRONG_SCHEMA = 1435;

export class MysqlRowChange implements RowChange {
  /** @param isServed The placement has views already, which tenants may be using. */
  constructor(
    private readonly admin: AdminSession,
    private readonly isServed: boolean,
  ) {}

  async run<T>(text: string, send: () => Promise<T>): Promise<T> {
    if (!this.isServed) return send();
    await this.#refuseUnsafeTrigger(text);
    const code = MYSQL.code(text).text.trimStart();
    if (!CHANGES_TABLES.test(code)) return send();
    const leaving = [DROP_COLUMN, RENAME_COLUMN].flatMap((clause) => alteredColumns(code, clause));
    const { ignoresCase } = this.admin;
    // A column's name ignores case, in backticks too.
    const isLeaving = (table: string, column: string) =>
      leaving.some(
        (each) => means(each.table, table, ignoresCase) && means(each.column, column, true),
      );
    try {
      if (leaving.length > 0) await protectTables(this.admin, { isLeaving });
      return await sendDdl(this.admin.sql, send).catch(async (error: unknown) => {
        if (driverErrorOf(error).errno !== TRIGGER_IN_WRONG_SCHEMA) throw error;
        await this.#letTablesLeave(code);
        return send();
      });
    } finally {
      await protectTables(this.admin, {});
    }
  }

  // A new table has no view, so no tenant can reach it before `finish`.
  secure(): Promise<void> {
    return Promise.resolve();
  }

  // A table that loses its tenant column loses its view and triggers with that statement.
  async finish(): Promise<void> {
    await protectTables(this.admin, { tidies: true, isFinal: true });
  }

  /** Tenants are being served, so the check after the run would come too late. */
  async #refuseUnsafeTrigger(text: string): Promise<void> {
    const [name, table = '', body = ''] = MYSQL.code(text).find(CREATE_TRIGGER)?.slice(1) ?? [];
    if (!name) return;
    const catalog = await readCatalog(this.admin);
    const before = new AppCode(this.admin, catalog);
    const on = before.tableOf([unquoted(table)]) ?? table;
    const others = catalog.triggers.filter((each) => each.name !== unquoted(name));
    const triggers = [...others, { name: unquoted(name), table: on, body, event: '', order: 0 }];
    const known = before
      .triggerProblems()
      .filter((problem) => !problem.includes(`"${unquoted(name)}"`));
    const [problem] = new AppCode(this.admin, { ...catalog, triggers })
      .triggerProblems()
      .filter((each) => !known.includes(each));
    if (problem)
      throw new TenancyError('ISOLATION_UNSAFE', `A migration was stopped, since ${problem}.`);
  }

  /** Drops the triggers of the tables that a statement renames. They cannot change database. */
  async #letTablesLeave(text: string): Promise<void> {
    const { sql, placement, ignoresCase } = this.admin;
    const renamed = [ALTER_TABLE, String.raw`${TABLE_NAME}\s+to\s`].flatMap((pattern) =>
      captures(pattern, text).flat(),
    );
    for (const { table, name } of (await readCatalog(this.admin)).triggers) {
      if (
        [TRIGGER_PREFIX, DROP_TRIGGER_PREFIX].some((prefix) => name.startsWith(prefix)) &&
        renamed.some((each) => means(each, table, ignoresCase))
      )
        await changeTable(sql, table, `DROP TRIGGER ${identifier(placement.database, name)}`);
    }
  }
}
