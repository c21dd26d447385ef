// Decides whether an app's statement may be prepared. Only a look-up by a unique key of a plain table
// may: it has one best plan for all values, and that plan locks nothing else. The text must have the
// form that TypeORM gives such a look-up, and the catalog must confirm the key.
//
// A prepared statement keeps the types of its parameters when a migration retypes a column, and could
// then match other rows. The server does refuse one whose result has changed type. So the statement
// must also return each column that it compares.

import { LRUCache } from 'lru-cache';
import { digest } from '../digest';
import { POSTGRES } from '../dialect';
import type { ExtraStatement } from './extra-statements';
import { POLICY } from './row-policies';

const MAX_TEXT_LENGTH = 16_384;
const REMEMBERED_CHARACTERS = 1_000_000;
/** The planner would rather scan a table with fewer pages than use its index. */
const SMALL_PAGES = 10;

const NAME = '"[^"]+"';
const COLUMN = String.raw`${NAME}\.${NAME}`;
const ITEM = `${COLUMN}(?: AS ${NAME})?`;
const CONDITION = String.raw`[( ]*${COLUMN} (?:= \$\d+|IN \(\$\d+\)|IS NULL)[) ]*?`;
const LOOK_UP = new RegExp(
  String.raw`^SELECT (${ITEM}(?:, ${ITEM})*) FROM ((?:${NAME}\.)?${NAME}) ${NAME}` +
    String.raw` WHERE (${CONDITION}(?: AND ${CONDITION})*)(?: LIMIT \d+)?(?: FOR (?:UPDATE|SHARE))?$`,
);
const COMPARED = new RegExp(String.raw`(${NAME}\.(${NAME})) (IS NULL)?`, 'g');

// Row isolation adds the tenant column to a key, and its policy gives that column's value.
const IS_KEY = `SELECT CASE WHEN reltuples >= 0 AND relpages < ${SMALL_PAGES} THEN 'small' ELSE 'large' END
  FROM pg_catalog.pg_class c WHERE c.oid = pg_catalog.to_regclass($1) AND relkind = 'r' AND NOT relhassubclass
  AND EXISTS (SELECT FROM pg_catalog.pg_index, LATERAL (
      SELECT jsonb_agg(attname) AS columns, jsonb_agg(attname) FILTER (WHERE NOT EXISTS (
        SELECT FROM pg_catalog.pg_policy p JOIN pg_catalog.pg_depend ON classid = p.tableoid AND objid = p.oid
        WHERE polrelid = c.oid AND polname = '${POLICY}' AND refobjid = c.oid AND refobjsubid = attnum)) AS own
      FROM pg_catalog.pg_attribute WHERE attrelid = c.oid AND attnum = ANY (indkey[0:indnkeyatts - 1])) key
    WHERE indrelid = c.oid AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL
      AND $2::jsonb <@ key.columns AND $2::jsonb @> coalesce(key.own, '[]'))`;

/** A statement that has the form of a look-up. */
export interface LookUp {
  readonly digest: string;
  /** Returns a row if the compared columns are a unique key: `small` or `large`, for the table. */
  readonly question: ExtraStatement;
}

export function lookUpIn(text: string): LookUp | undefined {
  const [, list, table = '', conditions = ''] = LOOK_UP.exec(text) ?? [];
  if (!list) return undefined;
  const returned = new Set(list.split(', ').map((item) => item.split(' AS ')[0]));
  const compared = [...conditions.matchAll(COMPARED)].filter(([, , , isNull]) => !isNull);
  if (compared.length === 0 || compared.some(([, column]) => !returned.has(column)))
    return undefined;
  const columns = JSON.stringify(compared.map(([, , name = '']) => name.slice(1, -1)));
  return { digest: digest(text), question: { text: IS_KEY, values: [table, columns] } };
}

export type Preparable = (text: string) => LookUp | undefined;

/** Like `lookUpIn`, and remembers its latest answers. */
export function preparableTexts(): Preparable {
  const answers = new LRUCache<string, LookUp | false>({
    maxSize: REMEMBERED_CHARACTERS,
    sizeCalculation: (_, text) => text.length,
    memoMethod: (text) => lookUpIn(text) ?? false,
  });
  return (text) =>
    text.length > MAX_TEXT_LENGTH || POSTGRES.firstWord(text) !== 'select'
      ? undefined
      : (answers.get(text) ?? answers.memo(text)) || undefined;
}
