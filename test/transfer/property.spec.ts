// Moves and archives tenants of random schemas under random writes, and compares each with a twin that
// never moved. CONTRIBUTING.md has the variables that repeat a run, or make more.
import { mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { countIn, Random, seedsOf } from '../support/random';
import { ALL_ENGINES, describeWith, sharedCluster } from '../support/servers';
import { Journey } from './property/journey';
import { statementsOf } from './property/migration';
import { randomSchema } from './property/random-schema';
import { newTwinApp } from './property/twins';
import { trustCreators } from './world';

const RUNS = { postgres: 4, mariadb: 2, mysql: 2 };
/** Seed 22 on MariaDB has a cascade into new rows of a table with no key. */
const FIRST_SEED = { postgres: 1, mariadb: 21, mysql: 1 };
const TIMEOUT_MS = 900_000;

/** Keeps all that a failed run did, and says where. */
function withScript(error: Error, statements: string[]): Error {
  const file = join(mkdtempSync(join(tmpdir(), 'tenancy-property-')), 'run.sql');
  writeFileSync(file, statements.join(';\n'));
  const step = statements.findLast((each) => /^-- (?:starts|moves|is exported)/.test(each));
  return new Error(`The run failed where the tenant ${step?.slice(3)}. Its SQL is in ${file}.`, {
    cause: error,
  });
}

for (const engine of ALL_ENGINES) {
  const needs = [engine, engine === 'postgres' ? 'pgDump' : 'mariadbDump'] as const;

  describeWith([...needs], `a tenant of a random schema on ${engine}`, () => {
    afterAll(() => trustCreators(sharedCluster(engine), false));

    it.each(seedsOf('PROPERTY', RUNS[engine], FIRST_SEED[engine]))(
      'equals its twin after moves and an archive, with seed %i',
      async (seed) => {
        const random = new Random(`${engine} ${seed}`);
        const schema = randomSchema(
          random,
          engine,
          countIn('PROPERTY_TABLES') ?? random.between(2, 12),
        );
        const journey = new Journey(
          await newTwinApp(sharedCluster(engine), schema),
          schema,
          random,
        );
        try {
          await journey.begin();
          for (let left = countIn('PROPERTY_MOVES') ?? 2; left > 0; left--) {
            await journey.move();
            await journey.write();
          }
          await journey.restore();
          await journey.write();
          await journey.compare();
        } catch (error) {
          throw withScript(error as Error, [...statementsOf(schema), ...journey.log]);
        }
        expect(journey.counts.writesInMoves).toBeGreaterThan(0);
        expect(journey.counts.rows).toBeGreaterThan(0);
      },
      TIMEOUT_MS,
    );
  });
}
