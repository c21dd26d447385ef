// Keeps the app's triggers from firing for copied rows on MySQL and MariaDB. No trigger can be
// turned off there, so each body is put inside a condition for the time of the copy.

import { TenancyError } from '../../../errors';
import { digest } from '../../digest';
import { isLibraryObject } from '../../library-objects';
import { NAME } from '../../sql-names';
import { nameOf, type Table } from '../../transfer/tables';
import type { AppTriggers } from '../../transfer/transfer-engine';
import { about } from '../information-schema';
import { changeTable } from '../locking';
import { identifier, literal } from '../quoting';
import { MysqlReader, SQL_MODE } from './mysql-reader';

export const COPYING_VARIABLE = '@tenancy_copying';

// The line break ends a comment that the body may end in.
const [START, END] = [`IF ${COPYING_VARIABLE} IS NULL THEN `, '\n; END IF'];
const BEFORE_BODY = new RegExp(
  String.raw`^[^]*?\bFOR\s+EACH\s+ROW\s+(?:(?:FOLLOWS|PRECEDES)\s+${NAME}\s+)?`,
  'i',
);

interface Trigger {
  name: string;
  table: string;
  /** Such as `BEFORE INSERT`. */
  event: string;
  definer: string;
  isMuted: boolean;
  /** The trigger that fires after it. */
  next: string | undefined;
}

async function triggersOf(reader: MysqlReader): Promise<Trigger[]> {
  const rows = await about(
    reader.catalog,
    'TRIGGERS',
    'TRIGGER_NAME, EVENT_OBJECT_TABLE, ACTION_TIMING, EVENT_MANIPULATION, DEFINER, ACTION_STATEMENT',
    'ORDER BY ACTION_ORDER',
  );
  const all = rows.map(([name, table, timing, action, definer, body]) => ({
    name: String(name),
    table: reader.spelling.table(String(table)),
    event: `${timing} ${action}`,
    definer: String(definer).replace(/^([^]*)@(.*)$/, (_, user: string, host: string) =>
      [user, host].map((part) => identifier(part)).join('@'),
    ),
    isMuted: String(body).startsWith(START),
  }));
  return all
    .map((trigger, index) => {
      const isBeside = (other: typeof trigger) =>
        other.table === trigger.table && other.event === trigger.event;
      return { ...trigger, next: all.slice(index + 1).find(isBeside)?.name };
    })
    .filter(({ name }) => !isLibraryObject(name));
}

async function rewrite(reader: MysqlReader, trigger: Trigger, change: (body: string) => string) {
  const { table, event, definer, next } = trigger;
  const [name, target] = [identifier(trigger.name), identifier(table)];
  const [[, mode, statement, , collation] = []] = await reader.rows(`SHOW CREATE TRIGGER ${name}`);
  const body = change(
    String(statement)
      .replace(BEFORE_BODY, '')
      .replace(/[\s;]{1,256}$/, ''),
  );
  const create = (as: string, text: string) =>
    `CREATE DEFINER = ${definer} TRIGGER ${as} ${event} ON ${target} FOR EACH ROW ${next ? `PRECEDES ${identifier(next)}` : ''} ${text}`;
  const trial = `tenancymove_trial_${digest(trigger.name)}`;
  // A trigger keeps both settings from when it was made, and its literals compare by that collation.
  await reader.sql(
    `SET @tenancy_collation = @@collation_connection, SESSION sql_mode = ${reader.text(String(mode))},
       SESSION collation_connection = ${reader.text(String(collation))}`,
  );
  try {
    await changeTable(reader.sql, table, `LOCK TABLES ${target} WRITE`);
    // A trial that never fires shows that the trigger can be made again, before it is dropped.
    await reader.sql(`DROP TRIGGER IF EXISTS ${trial}`);
    await reader.sql(`${create(trial, `IF FALSE THEN ${body}${END}`)}; DROP TRIGGER ${trial}`);
    // One packet, so that the server makes it again even if this process dies.
    await reader.sql(`DROP TRIGGER ${name}; ${create(name, body)}`);
  } finally {
    await reader.sql(
      `UNLOCK TABLES; SET SESSION sql_mode = '${SQL_MODE}', SESSION collation_connection = @tenancy_collation`,
    );
  }
}

/** A trigger's body as the app wrote it. */
export function unmuted(body: string): string {
  return body.startsWith(START) ? body.slice(START.length).replace(/\s*;\s*END IF$/, '') : body;
}

const isOn = (tables: readonly Table[], only: string | undefined) => (trigger: Trigger) =>
  tables.some(({ name }) => name === trigger.table) && trigger.event.endsWith(only ?? '');

/** Throws if a table of another database has such a trigger, since only this one's are muted. */
async function requireNoneOutside({ catalog }: MysqlReader, tables: readonly Table[], only = '') {
  for (const table of tables.filter(({ isOutside }) => isOutside)) {
    const [[name] = []] = await about(
      { ...catalog, placement: { ...catalog.placement, database: table.schema } },
      'TRIGGERS',
      'TRIGGER_NAME',
      `AND EVENT_OBJECT_TABLE = ${literal(table.name)} AND EVENT_MANIPULATION LIKE '%${only}'`,
    );
    if (name)
      throw new TenancyError(
        'TENANT_INVALID',
        `The trigger "${name}" of "${nameOf(table)}" would fire for the tenant's rows. Move that table into the database of the tenant's tables, or drop the trigger.`,
      );
  }
}

export function mysqlAppTriggers(reader: MysqlReader): AppTriggers {
  const rewriteAll = (which: (trigger: Trigger) => boolean, change: (body: string) => string) =>
    reader.alone(async () => {
      const triggers = (await triggersOf(reader)).filter(which);
      if (triggers.length === 0) return;
      await reader.link.another(
        async (link) => {
          const other = await new MysqlReader(link).open();
          for (const trigger of triggers) await rewrite(other, trigger, change);
        },
        { multipleStatements: true, charset: 'utf8mb4' },
      );
    });

  return {
    alone: (work) => reader.alone(work),
    requireMutable: (tables, only) => requireNoneOutside(reader, tables, only),
    exist: (tables, only) =>
      reader.alone(async () => (await triggersOf(reader)).some(isOn(tables, only))),
    async mute(tables, only) {
      await requireNoneOutside(reader, tables, only);
      await rewriteAll(
        (trigger) => !trigger.isMuted && isOn(tables, only)(trigger),
        (body) => START + body + END,
      );
    },
    unmute: () => rewriteAll(({ isMuted }) => isMuted, unmuted),
  };
}
