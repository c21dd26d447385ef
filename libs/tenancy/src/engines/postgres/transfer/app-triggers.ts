// Keeps the app's triggers from firing for copied rows on PostgreSQL. Disabling one would stop it
// for other tenants too, so each gets one more condition for the time of the copy.

import { isLibraryObject } from '../../library-objects';
import { nameOf, type Table, type TableName } from '../../transfer/tables';
import type { AppTriggers } from '../../transfer/transfer-engine';
import { IS_OWNED, jsonRows, outsideTables, relations, tableName } from '../inventory';
import { changeTable } from '../locking';
import { identifier, literal } from '../quoting';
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
  onDelete: boolean;
  comment: string | null;
}

async function triggersOf({ sql, link }: PostgresReader): Promise<Trigger[]> {
  const { placement } = link;
  const all = await jsonRows<Trigger>(
    sql,
    `SELECT jsonb_build_object('table', ${tableName(placement, 't')}, 'name', tgname, 'always', tgenabled = 'A',
       'onDelete', tgtype & 8 <> 0, 'definition', pg_get_triggerdef(g.oid), 'comment', obj_description(g.oid, 'pg_trigger'))
     FROM (SELECT c.oid, relname, relnamespace ${relations(placement, 'r,p', outsideTables(link))} AND ${IS_OWNED}) t
     JOIN pg_trigger g ON tgrelid = t.oid
     WHERE NOT tgisinternal AND tgparentid = 0 AND tgenabled IN ('O', 'A')`,
  );
  return all.filter(({ name }) => !isLibraryObject(name));
}

/** A trigger's definition as the app wrote it. */
export function unmuted(definition: string): string {
  return definition.replace(`WHEN (${NOT_COPYING}) `, '').replace(`${NOT_COPYING} AND `, '');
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
  async function triggersOn(tables: readonly Table[], only: 'DELETE' | undefined) {
    const names = tables.flatMap((table) => [table, ...(table.partitions ?? [])]).map(nameOf);
    return (await triggersOf(reader)).filter(
      ({ table, onDelete }) => names.includes(nameOf(table)) && (onDelete || !only),
    );
  }

  return {
    // A change of a trigger shows only once it is committed.
    alone: (work) => work(),
    exist: async (tables, only) => (await triggersOn(tables, only)).length > 0,

    async mute(tables, only) {
      for (const trigger of await triggersOn(tables, only)) {
        const { definition } = trigger;
        if (definition.includes(NOT_COPYING)) continue;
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
        const own = unmuted(trigger.definition);
        if (own !== trigger.definition) await redefine(reader, trigger, own);
      }
    },
  };
}
