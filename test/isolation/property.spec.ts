import fc from 'fast-check';
import { type Isolation, TenantContext, TenantDataSources } from 'nestjs-typeorm-tenancy';
import { Like } from 'typeorm';
import type { TestApp } from '../support/app';
import { Item } from '../support/item';
import { within } from '../support/scopes';
import { describeEachEngine } from '../support/servers';
import { fixtures } from './fixture';
import { expectedTrace, program, type Step, type Trace } from './model';

const TENANT_ISOLATIONS: Isolation[] = ['row', 'row', 'schema', 'schema', 'database'];
const RUNS = {
  seed: Number(process.env.PROPERTY_SEED ?? 20_261_221),
  numRuns: Number(process.env.PROPERTY_RUNS ?? 100),
};
const PLANNED_FAILURE = /planned|READ_ONLY_VIOLATION/;

/** Callers share tenants and pools. Each has its own prefix, so what it must see is known. */
async function observedTrace(
  { app, db }: TestApp,
  ids: string[],
  prefix: string,
  steps: Step[],
): Promise<Trace> {
  const context = app.get(TenantContext);
  const trace: Trace = [];
  let nextRow = 0;

  async function read(raw = false): Promise<void> {
    const rows: { name: string }[] = raw
      ? await db.query(`SELECT name FROM item WHERE name LIKE '${prefix}%'`)
      : await db.manager.findBy(Item, { name: Like(`${prefix}%`) });
    trace.push(rows.map(({ name }) => Number(name.slice(prefix.length))).sort((x, y) => x - y));
  }

  async function perform(step: Step): Promise<unknown> {
    switch (step.kind) {
      case 'read':
        return read(step.raw);
      case 'insert': {
        const name = prefix + nextRow;
        await (step.raw
          ? db.query(`INSERT INTO item (name) VALUES ('${name}')`)
          : db.manager.save(Item, { name }));
        return nextRow++;
      }
      case 'delete': {
        // By key: InnoDB would lock other callers' rows in a scan, and deadlock with them.
        const row = await db.manager.findOneBy(Item, { name: prefix + step.row });
        return db.manager.delete(Item, row?.id ?? -1);
      }
      case 'throw':
        throw new Error('planned');
      case 'badSql':
        return db.query('SELECT planned');
    }
    const body = async () => {
      for (const inner of step.steps) await perform(inner);
    };
    const done =
      step.kind === 'switchTo'
        ? within.none(() => context.switchTo(ids[step.tenant]!, body))
        : within[step.kind](body);
    return done.catch((error: Error & { code?: string }) => {
      if (!step.caught || !PLANNED_FAILURE.test(`${error.code} ${error.message}`)) throw error;
      trace.push('failed');
    });
  }

  for (const step of steps) await perform(step);
  for (const id of ids) await context.run(id, read);
  return trace;
}

describeEachEngine('random work by parallel callers', (engine) => {
  const fixture = fixtures(engine);

  async function started() {
    const f = await fixture('row');
    const ids = TENANT_ISOLATIONS.map((_, index) => f.id(`p${index}`));
    const app = await f.start(
      // At this level both engines show a transaction what others have committed, as the model does.
      { entities: [Item], poolSize: 12, isolationLevel: 'READ COMMITTED' },
      {
        tenants: ids.map((id, i) => ({
          id,
          dataSources: { default: { isolation: TENANT_ISOLATIONS[i] } },
        })),
      },
    );
    let callers = 0;
    const property = fc.asyncProperty(
      fc.array(program, { minLength: 2, maxLength: 3 }),
      async (programs) => {
        const traces = await Promise.allSettled(
          programs.map((steps) => observedTrace(app, ids, `${callers++}:`, steps)),
        );
        expect(traces).toEqual(
          programs.map((steps) => ({ status: 'fulfilled', value: expectedTrace(steps) })),
        );
      },
    );
    const placementOf = async (index: number) =>
      (
        (await app.app.get(TenantDataSources).get(ids[index]!)) as unknown as {
          placement: { bindingSettings: object };
        }
      ).placement;
    return { property, placementOf };
  }

  it('does what an in-memory model does', async () => {
    await fc.assert((await started()).property, RUNS);
  });

  describe.each(['row', 'schema'] as const)(
    'departs from the model when a %s tenant',
    (isolation) => {
      const index = TENANT_ISOLATIONS.indexOf(isolation);

      it.each(['has no binding', "has its neighbour's binding"])('%s', async (fault) => {
        const { property, placementOf } = await started();
        const bindingSettings =
          fault === 'has no binding' ? {} : (await placementOf(index + 1)).bindingSettings;
        Object.assign(await placementOf(index), { bindingSettings });
        const { failed, errorInstance } = await fc.check(property, { ...RUNS, endOnFailure: true });
        expect(failed).toBe(true);
        expect(errorInstance).toHaveProperty('matcherResult');
      });
    },
  );
});
