// Reads and sets AUTO_INCREMENT counters, and MariaDB's sequences.
import type { Sequence } from '../../inventory';
import type { Sequences, SequenceValues } from '../../transfer/transfer-engine';
import { about } from '../information-schema';
import { changeTable } from '../locking';
import type { MysqlReader } from './mysql-reader';

export function mysqlSequences(reader: MysqlReader): Sequences {
  async function read(sequences: readonly Sequence[]): Promise<SequenceValues> {
    const tables = sequences.flatMap(({ ownedBy }) => (ownedBy ? reader.text(ownedBy.table) : []));
    const found =
      tables.length > 0
        ? await about(
            reader.catalog,
            'TABLES',
            'TABLE_NAME, AUTO_INCREMENT',
            `AND TABLE_NAME IN (${tables.join()})`,
          )
        : [];
    const { table } = reader.spelling;
    const counters = new Map(found.map(([name, next]) => [table(String(name)), next]));
    const values: SequenceValues = new Map();
    for (const { name, relation, ownedBy, step } of sequences) {
      const [next] = relation
        ? await reader.values([`SELECT next_not_cached_value FROM ${reader.fullName(relation)}`])
        : [counters.get(String(ownedBy?.table))];
      values.set(name, BigInt(next ?? 1) - BigInt(step));
    }
    return values;
  }

  async function set(all: readonly Sequence[], values: SequenceValues, mayGoBack: boolean) {
    const sequences = all.filter(({ name }) => values.has(name));
    const current = await read(sequences);
    for (const { name, relation, ownedBy, step, min, max } of sequences) {
      const [last, now] = [values.get(name) ?? 0n, current.get(name) ?? 0n];
      const next = last + BigInt(step);
      if (last === now) continue;
      if (ownedBy) {
        const change = `ALTER TABLE ${reader.fullName({ name: ownedBy.table })} AUTO_INCREMENT = ${next}`;
        if (last > now) await changeTable(reader.sql, ownedBy.table, change);
      } else if (relation) {
        const isLeft = next >= BigInt(min) && next <= BigInt(max);
        // SETVAL never goes back.
        await reader.sql(
          mayGoBack && isLeft
            ? `ALTER SEQUENCE ${reader.fullName(relation)} RESTART WITH ${next}`
            : `DO SETVAL(${reader.fullName(relation)}, ${last})`,
        );
      }
    }
  }

  return {
    read,
    advance: (sequences, values) => set(sequences, values, false),
    restart: (sequences, values) => set(sequences, values, true),

    async define({ relation, start, step, min, max, cycle }) {
      if (!relation) return;
      const name = reader.fullName(relation);
      const options = `INCREMENT ${step} MINVALUE ${min} MAXVALUE ${max} START ${start} ${cycle ? '' : 'NO'}CYCLE`;
      await reader.sql(`CREATE SEQUENCE IF NOT EXISTS ${name}`);
      await reader.sql(`ALTER SEQUENCE ${name} ${options} RESTART`);
    },
  };
}
