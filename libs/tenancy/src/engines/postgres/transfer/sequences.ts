// Carries the values of sequences to another placement on PostgreSQL.

import { reserveAfter } from '../../transfer/names';
import { nameOf, type Table, type TableName } from '../../transfer/tables';
import type { Sequences, SequenceValues } from '../../transfer/transfer-engine';
import { literal } from '../quoting';
import { IS_OWNED, jsonRows, relations, tableName } from './catalog';
import type { PostgresReader } from './postgres-reader';

/** Up to here, `nextval` closes a gap. `setval` could take back what another has just been given. */
const SMALL_GAP = 1_000n;

interface Sequence {
  self: TableName;
  /** The column that owns it. */
  table: TableName | null;
  column: string | null;
  last: string | null;
  start: string;
  step: string;
  max: string;
  min: string;
}

async function sequencesOf(reader: PostgresReader, tables: readonly Table[]) {
  const found = await jsonRows<Sequence>(
    reader,
    `SELECT jsonb_build_object('self', ${tableName(reader, 's')}, 'table', CASE WHEN t.oid IS NOT NULL THEN ${tableName(reader, 't')} END,
       'column', attname, 'last', pg_sequence_last_value(s.oid)::text, 'start', seqstart::text,
       'step', seqincrement::text, 'max', seqmax::text, 'min', seqmin::text)
     FROM (SELECT c.oid, relname, relnamespace ${relations(reader, 'S')} AND ${IS_OWNED} OFFSET 0) s
     JOIN pg_sequence ON seqrelid = s.oid
     LEFT JOIN pg_depend ON (classid, objid, refclassid) = ('pg_class'::regclass, s.oid, 'pg_class'::regclass) AND deptype IN ('a', 'i')
     LEFT JOIN pg_class t ON t.oid = refobjid LEFT JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)`,
  );
  const names = new Set(tables.map(nameOf));
  return found
    .filter(({ table }) => !table || names.has(nameOf(table)))
    .map((each) => ({
      ...each,
      name: each.table ? `${nameOf(each.table)}.${each.column}` : nameOf(each.self),
    }));
}

export function postgresSequences(reader: PostgresReader): Sequences {
  return {
    isQuick: true,

    async read(tables, by) {
      const values: SequenceValues = {};
      for (const { name, table: owner, column, last, step } of await sequencesOf(reader, tables)) {
        const table = owner && tables.find((each) => nameOf(each) === nameOf(owner));
        const { type } = table?.columns.find((each) => each.name === column) ?? {};
        const countsKeys =
          table && column && /^(?:smallint|integer|bigint)$/.test(type ?? '') && BigInt(step) > 0n;
        const key = countsKeys && by !== 'counters' ? await reader.max(table, column) : null;
        const counter = countsKeys && by === 'keys' ? null : last;
        const value =
          key !== null && (counter === null || BigInt(key) > BigInt(counter)) ? key : counter;
        if (value !== null) values[name] = value;
      }
      return values;
    },

    async advance(tables, values, reserve = false) {
      const statements: string[] = [];
      for (const { self, name, last, ...sequence } of await sequencesOf(reader, tables)) {
        if (!Object.hasOwn(values, name)) continue;
        const step = BigInt(sequence.step);
        // A sequence that counts down is mirrored.
        const sign = step < 0n ? -1n : 1n;
        const value = BigInt(values[name] as string) * sign;
        const end = BigInt(sign < 0n ? sequence.min : sequence.max) * sign;
        const wanted = reserve ? reserveAfter(value, end) : value;
        const current = (last === null ? BigInt(sequence.start) - step : BigInt(last)) * sign;
        const gap = (wanted - current + step * sign - 1n) / (step * sign);
        const sequenceName = literal(reader.fullName(self));
        if (gap > SMALL_GAP) {
          const aligned = current + gap * step * sign;
          statements.push(
            `SELECT setval(${sequenceName}, ${(aligned > end ? wanted : aligned) * sign})`,
          );
        } else if (gap > 0n)
          statements.push(`SELECT max(nextval(${sequenceName})) FROM generate_series(1, ${gap})`);
      }
      if (statements.length > 0) await reader.sql(statements.join(';'));
    },
  };
}
