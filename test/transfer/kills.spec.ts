import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { doctor } from '../../libs/tenancy/src/cli/doctor';
import type { Finding } from '../../libs/tenancy/src/fleet/doctor/examination';
import { migration } from '../provisioning/schema';
import { KEY } from '../provisioning/world';
import { command } from '../support/command';
import { waitFor } from '../support/servers';
import type { MoverSettings } from './mover-process';
import { CreateShop1700000000001 } from './shop';
import { startTraffic } from './traffic';
import { casesFor, describeMoves, type Isolation, newShop, PATIENT, type Shop, to } from './world';

const BEFORE_THE_FENCE = ['preparing', 'copying', 'verifying', 'catchingUp', 'paused'] as const;

async function killAt(
  shop: Shop,
  step: MoverSettings['step'],
  isolation: Isolation,
): Promise<void> {
  const { source, registry, a: id } = shop;
  const settings: MoverSettings = { source, registry, key: KEY, id, isolation, step };
  const child = fork(join(__dirname, 'mover-process.ts'), {
    execArgv: ['--require', join(__dirname, '../support/load-typescript.js')],
    env: { ...process.env, SETTINGS: JSON.stringify(settings) },
  });
  expect((await once(child, 'exit'))[1]).toBe('SIGKILL');
}

async function movesFound(shop: Shop): Promise<string[]> {
  const { data } = await command(doctor, '', {}, shop.options());
  const { findings } = data as { findings: Finding[] };
  return findings.filter(({ check }) => check === 'moves').map(({ message }) => String(message));
}

describeMoves('A move that is killed', (engine) => {
  describe.each(
    casesFor(engine, [
      ['row', 'database'],
      ['schema', 'row'],
    ] as const),
  )('from %s to %s', (from, next) => {
    async function served() {
      const shop = await newShop(engine);
      await shop.create(shop.a, from, 5_000_000);
      await shop.create(shop.b, 'row', 1);
      const machinery = await shop.machinery(shop.b, 'row');
      const traffic = await startTraffic(shop, shop.a, [
        shop.app,
        await shop.instance({}, { deaf: true }),
      ]);
      async function expectWholeIn(isolation: Isolation) {
        await traffic.stop();
        await traffic.expectIn(isolation);
        expect(traffic.errors.filter((each) => !/^DATA_SOURCE_UNAVAILABLE/.test(each))).toEqual([]);
        expect(await shop.entries(shop.a)).toEqual(['default']);
        expect(await movesFound(shop)).toEqual([]);
        for (const each of ['row', isolation] as const)
          expect(await shop.machinery(shop.a, each)).toEqual(machinery);
        const other = isolation === from ? next : from;
        if (other === 'row')
          expect(Object.values(await shop.dump(shop.a, 'row')).flat()).toEqual([]);
        else expect(await shop.has(shop.a, other)).toBe(false);
      }
      return { shop, traffic, expectWholeIn };
    }

    it('leaves the tenant where it was before the fence closes, and each run undoes the last', async () => {
      const { shop, traffic, expectWholeIn } = await served();
      for (const step of BEFORE_THE_FENCE) {
        await killAt(shop, step, next);
        await traffic.goOn();
        expect([
          step,
          (await shop.app.manager.get(shop.a))?.dataSources.default?.isolation,
        ]).toEqual([step, from]);
      }
      expect(await movesFound(shop)).toEqual([
        expect.stringContaining('interrupted before its switch'),
      ]);
      expect(await shop.app.transfer.cleanUp(shop.a)).toEqual([
        { dataSource: 'default', status: 'undone' },
      ]);
      await expectWholeIn(from);
    });

    it.each(['switching', 'cleaningUp'] as const)(
      'at %s is served from the new placement, and finished by the next run',
      async (step) => {
        const { shop, traffic, expectWholeIn } = await served();
        await killAt(shop, step, next);
        await shop.app.sql(shop.a, "INSERT INTO tag (id) VALUES ('after')");
        await traffic.goOn();
        expect((await shop.dump(shop.a, next)).tag).toHaveLength(2);
        expect(await movesFound(shop)).toEqual([
          expect.stringContaining('interrupted after its switch'),
        ]);
        const results = await shop.app.transfer.move(shop.a, to(next), { dropOld: true });
        expect(results).toMatchObject([{ status: 'moved', droppedOld: true }]);
        await expectWholeIn(next);
      },
    );
  });

  it('is switched by an instance whose transactions meet the fence only after a read', async () => {
    const shop = await newShop(engine);
    await shop.create(shop.a, 'row', 1);
    await killAt(shop, 'switching', 'database');
    const readAndWrite = () =>
      shop.app.db.transaction(async (manager) => {
        await manager.query('SELECT 1');
        await manager.query("INSERT INTO tag (id) VALUES ('after')");
        return true;
      });
    await waitFor('the switch', () => shop.app.as(shop.a, readAndWrite).catch(() => false));
    expect((await shop.dump(shop.a, 'database')).tag).toHaveLength(2);
  });

  it('holds up neither a migration, nor the next move, nor the removal of its tenant', async () => {
    const shop = await newShop(engine);
    const { a, app } = shop;
    await shop.create(a, 'row', 1);
    await killAt(shop, 'catchingUp', 'schema');
    expect(await app.transfer.move(a, to('schema'), { ...PATIENT, dropOld: true })).toMatchObject([
      { status: 'moved' },
    ]);

    await killAt(shop, 'catchingUp', 'row');
    const Rename = migration(9, (runner) =>
      runner.query('ALTER TABLE remark RENAME COLUMN id TO code'),
    );
    const next = await shop.instance({
      migrations: [CreateShop1700000000001, Rename],
      migrationsRun: false,
    });
    expect((await next.migrator.run()).map(({ status }) => status)).toEqual([
      'migrated',
      'migrated',
    ]);
    await shop.inside(a, 'schema', "INSERT INTO $.remark VALUES ('second', 1)");

    await next.manager.remove(a, { drop: true });
    expect(await shop.has(a, 'schema')).toBe(false);
    expect(Object.values(await shop.dump(a, 'row')).flat()).toEqual([]);
  });
});
