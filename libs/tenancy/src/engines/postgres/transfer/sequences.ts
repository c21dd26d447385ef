// Reads and sets sequences on PostgreSQL.
import type { Sequence } from '../../inventory';
import type { Sequences, SequenceValues } from '../../transfer/transfer-engine';
import { literal } from '../quoting';
import type { PostgresReader } from './postgres-reader';

/** Up to here, `nextval` closes a gap. `setval` could take back what another has just been given. */
const SMALL_GAP = 1_000n;

export function postgresSequences(reader: PostgresReader): Sequences {
  const nameOf = ({ relation = { name: '' } }: Sequence) => reader.fullName(relation);

  async function read(sequences: readonly Sequence[]): Promise<SequenceValues> {
    const found = await reader.values(
      sequences.map(
        (each) =>
          `SELECT last_value - CASE WHEN is_called THEN 0 ELSE ${each.step}::numeric END FROM ${nameOf(each)}`,
      ),
    );
    return new Map(sequences.map(({ name }, index) => [name, BigInt(String(found[index]))]));
  }

  function setting(sequence: Sequence, last: bigint): string {
    const [min, max, step] = [BigInt(sequence.min), BigInt(sequence.max), BigInt(sequence.step)];
    const within = (value: bigint) => (value < min ? min : value > max ? max : value);
    const isUnused = step > 0n ? last < min : last > max;
    return `SELECT setval(${literal(nameOf(sequence))}, ${within(isUnused ? last + step : last)}, ${!isUnused})`;
  }

  return {
    read,

    async restart(sequences, values) {
      await reader.values(
        sequences.flatMap((each) => {
          const last = values.get(each.name);
          return last === undefined ? [] : setting(each, last);
        }),
      );
    },

    async advance(all, values) {
      const sequences = all.filter(({ name }) => values.has(name));
      const current = await read(sequences);
      const statements = sequences.flatMap((each) => {
        const [step, from] = [BigInt(each.step), current.get(each.name) ?? 0n];
        const steps = ((values.get(each.name) ?? 0n) - from + step - (step < 0n ? -1n : 1n)) / step;
        if (steps > SMALL_GAP) return setting(each, from + steps * step);
        const taking = `SELECT max(nextval(${literal(nameOf(each))})) FROM generate_series(1, ${steps})`;
        return steps > 0n ? taking : [];
      });
      await reader.values(statements);
    },

    async define(sequence) {
      const { start, step, min, max, cycle } = sequence;
      const [name, role] = [nameOf(sequence), await reader.link.runtimeRole()];
      const options = `INCREMENT ${step} MINVALUE ${min} MAXVALUE ${max} START ${start} ${cycle ? '' : 'NO '}CYCLE`;
      await reader.sql(
        `CREATE SEQUENCE IF NOT EXISTS ${name}; ALTER SEQUENCE ${name} ${options} RESTART;
         ${role ? `GRANT USAGE, SELECT ON ${name} TO ${role}` : ''}`,
      );
    },
  };
}
