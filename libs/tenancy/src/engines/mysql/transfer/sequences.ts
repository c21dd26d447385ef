// Carries AUTO_INCREMENT counters, and MariaDB's sequences, to another placement.

import { reserveAfter } from '../../transfer/names';
import type { Table } from '../../transfer/tables';
import type { Sequences } from '../../transfer/transfer-engine';
import { changeTable } from '../locking';
import { about, namesOf, spelling } from './catalog';
import type { MysqlReader } from './mysql-reader';

const BITS: Record<string, bigint> = { tinyint: 7n, smallint: 15n, mediumint: 23n, int: 31n };

async function countersOf(reader: MysqlReader, tables: readonly Table[]) {
  const columns = await about(
    reader,
    'COLUMNS',
    'TABLE_NAME, COLUMN_NAME, DATA_TYPE',
    "AND EXTRA LIKE '%auto_increment%'",
  );
  const counters = await about(reader, 'TABLES', 'TABLE_NAME, AUTO_INCREMENT');
  return columns.flatMap(([stored, column, type]) => {
    const table = tables.find(({ name }) => name === spelling(reader).table(String(stored)));
    const last = BigInt(counters.find(([name]) => name === stored)?.[1] ?? 1) - 1n;
    const max = 2n ** (BITS[String(type)] ?? 63n) - 1n;
    return table ? [{ table, name: `${table.name}.${column}`, last, max }] : [];
  });
}

export function mysqlSequences(reader: MysqlReader): Sequences {
  return {
    isQuick: false,

    // A counter is never behind its keys, and follows those that are copied.
    async read(tables, by) {
      const values = (by === 'keys' ? [] : await countersOf(reader, tables)).map(
        ({ name, last }) => [name, `${last}`],
      );
      for (const name of await namesOf(reader, 'SEQUENCE')) {
        const [[next] = []] = await reader.rows(
          `SELECT next_not_cached_value FROM ${reader.fullName({ name })}`,
        );
        values.push([name, String(next)]);
      }
      return Object.fromEntries(values) as Record<string, string>;
    },

    async advance(tables, values, reserve = false) {
      const wanted = (name: string, max: bigint) => {
        const value = BigInt(Object.hasOwn(values, name) ? (values[name] as string) : 0);
        return reserve && value < max ? reserveAfter(value, max) : value;
      };
      for (const { table, name, last, max } of await countersOf(reader, tables)) {
        const next = `ALTER TABLE ${reader.fullName(table)} AUTO_INCREMENT = ${wanted(name, max) + 1n}`;
        if (wanted(name, max) > last) await changeTable(reader.sql, table.name, next);
      }
      for (const name of await namesOf(reader, 'SEQUENCE'))
        await reader.sql(`DO SETVAL(${reader.fullName({ name })}, ${wanted(name, 2n ** 62n)})`);
    },
  };
}
