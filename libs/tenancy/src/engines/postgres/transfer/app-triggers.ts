// Keeps the app's triggers from firing for copied rows on PostgreSQL. Disabling one would stop it
// for other tenants too, so each gets one more condition for the time of the copy.

import { nameOf, type TableName } from '../../transfer/tables';
import type { AppTriggers } from '../../transfer/transfer-engine';
import { changeTable } from '../locking';
import { identifier, literal } from '../quoting';
import { IS_OWNED, jsonRows, relations, tableName } from './catalog';
import type { PostgresReader } from './postgres-reader';

export const COPYING_SETTING = 'tenancy.copying';

/** Spelt as the server gives it back. */
const NOT_COPYING = `(current_setting('${COPYING_SETTING}'::text, true) IS DISTINCT FROM 'on'::text)`;
const CONDITION = /( FOR EACH (?:ROW|STATEMENT) )(?:WHEN \(([^]*?)\) )?(EXECUTE FUNCTION )/;

interface Trigger {
  table: TableName;
  name: string;
  definition: string;
  always: boolean;
  comment: string | null;
}

function triggersOf(reader: PostgresReader): Promise<Trigger[]> {
  return jsonRows(
    reader,
    `SELECT jsonb_build_object('table', ${tableName(reader, 't')}, 'name', tgname, 'always', tgenabled = 'A',
       'definition', pg_get_triggerdef(g.oid), 'comment', obj_description(g.oid, 'pg_trigger'))
     FROM (SELECT c.oid, relname, relnamespace ${relations(reader, 'r,p')} AND ${IS_OWNED}) t
     JOIN pg_trigger g ON tgrelid = t.oid
     WHERE NOT tgisinternal AND tgparentid = 0 AND tgenabled IN ('O', 'A') AND tgname !~ '^tenancy_'`,
  );
}

function redefine(reader: PostgresReader, trigger: Trigger, definition: string): Promise<void> {
  const [table, name] = [reader.fullName(trigger.table), identifier(trigger.name)];
  return changeTable(reader.sql, trigger.table.name, [
    `DROP TRIGGER ${name} ON ${table}`,
    definition,
    ...(trigger.always ? [`ALTER TABLE ${table} ENABLE ALWAYS TRIGGER ${name}`] : []),
    ...(trigger.comment
      ? [`COMMENT ON TRIGGER ${name} ON ${table} IS ${literal(trigger.comment)}`]
      : []),
  ]);
}

export function postgresAppTriggers(reader: PostgresReader): AppTriggers {
  return {
    async mute(tables) {
      const names = tables.flatMap((table) => [table, ...(table.partitions ?? [])]).map(nameOf);
      for (const trigger of await triggersOf(reader)) {
        const { table, definition } = trigger;
        if (!names.includes(nameOf(table)) || definition.includes(NOT_COPYING)) continue;
        const muted = definition.replace(
          CONDITION,
          (_, each: string, own: string | undefined, call: string) =>
            `${each}WHEN (${NOT_COPYING}${own ? ` AND ${own}` : ''}) ${call}`,
        );
        await redefine(reader, trigger, muted);
      }
    },

    async unmute() {
      for (const trigger of await triggersOf(reader)) {
        const own = trigger.definition
          .replace(`WHEN (${NOT_COPYING}) `, '')
          .replace(`${NOT_COPYING} AND `, '');
        if (own !== trigger.definition) await redefine(reader, trigger, own);
      }
    },
  };
}
