// No sequence or counter gives a number twice.

import { createHash } from 'node:crypto';
import { gunzipSync, gzipSync } from 'node:zlib';
import { describeWith, sharedCluster } from '../support/servers';
import { newScene } from './scene';
import { describeMoves, messageOf, trustCreators } from './world';

const ticketsOn = (engine: string) =>
  engine === 'postgres'
    ? 'CREATE TABLE ticket (id serial PRIMARY KEY, "tenantId" varchar(64))'
    : 'CREATE TABLE ticket (id int AUTO_INCREMENT PRIMARY KEY, tenantId varchar(64))';

describeMoves('A counter', (engine) => {
  const add = (tenant: string) => `INSERT INTO ticket VALUES (DEFAULT, '${tenant}')`;

  it.each(['schema', 'row'] as const)(
    'of a %s tenant does not give the key of a deleted row again',
    async (isolation) => {
      const scene = await newScene(engine, { isolation, ddl: [ticketsOn(engine)] });
      const addAndDelete = () =>
        scene.byHand(`${add(scene.id)}; DELETE FROM ticket`, { asAdmin: false });
      await addAndDelete();
      const copy = await scene.restore(await scene.archive());
      await scene.moveDuring(addAndDelete);
      const next = async (tenant: string) => {
        await scene.sql(add(tenant), tenant);
        return Number(await scene.column('SELECT id FROM ticket', tenant));
      };
      expect(await next(copy)).toBe(2);
      expect(await next(scene.id)).toBeGreaterThan(2);
    },
  );

  it('that row tenants share is not used up by an archive or a move', async () => {
    const scene = await newScene(engine, { ddl: [ticketsOn(engine)] });
    const other = `${scene.id}_other`;
    await scene.manager.create({ id: other, dataSources: scene.place('row') });
    await scene.sql(add(scene.id));
    const lines = gunzipSync(await scene.archive())
      .toString()
      .replace(/[^\n]*\n$/, '');
    const text = lines.replace('"ticket.id":"1"', '"ticket.id":"2147483647"');
    const sha256 = createHash('sha256').update(text).digest('hex');
    const refusal = /^TENANT_INVALID.*"ticket.id" would go on from 2147483647/;
    expect(
      await messageOf(scene.restore(gzipSync(`${text}${JSON.stringify({ sha256 })}\n`), 'row')),
    ).toMatch(refusal);

    await scene.sql('UPDATE ticket SET id = 2147483647');
    expect(await messageOf(scene.restore(await scene.archive(), 'row'))).toMatch(refusal);
    expect(await messageOf(scene.move('row'))).toMatch(refusal);
    await scene.host.sql(add(other));
    // MySQL's counter has followed the first archive's row.
    expect(await scene.host.sql('SELECT id FROM ticket')).toEqual([
      { id: engine === 'postgres' ? 1 : 2 },
    ]);
  });
});

for (const engine of ['postgres', 'mariadb'] as const) {
  const next = (name: string) =>
    engine === 'postgres' ? `SELECT nextval('${name}')` : `SELECT NEXTVAL(${name})`;
  const uncached = engine === 'postgres' ? '' : 'NOCACHE';

  describeWith(engine, `A sequence on ${engine}`, () => {
    afterAll(() => trustCreators(sharedCluster(engine), false));

    it('goes on where it was after a move and an import, also if it was made or restarted at run time', async () => {
      const scene = await newScene(engine, { ddl: [`CREATE SEQUENCE invoice ${uncached}`] });
      await scene.byHand(
        `ALTER SEQUENCE invoice RESTART WITH 5000; CREATE SEQUENCE late INCREMENT -3 ${uncached}`,
      );
      const first = Number(await scene.column(next('late')));
      const copy = await scene.restore(await scene.archive());
      await scene.move();
      for (const tenant of [scene.id, copy]) {
        expect(await scene.column(next('invoice'), tenant)).toEqual(['5000']);
        expect(await scene.column(next('late'), tenant)).toEqual([`${first - 3}`]);
      }
    });

    it('that was made at run time is named if row tenants would share it', async () => {
      const scene = await newScene(engine);
      await scene.byHand('CREATE SEQUENCE late');
      expect(await messageOf(scene.move('row'))).toMatch(/lacks the sequence "late"/);
    });

    it.each(['schema', 'row'] as const)(
      'of a %s tenant gives no number twice to instances that are behind',
      async (isolation) => {
        const scene = await newScene(engine, {
          isolation,
          ddl: [`CREATE SEQUENCE invoice ${uncached}`],
        });
        const [busy, idle] = [
          await scene.instance({}, { deaf: true }),
          await scene.instance({}, { deaf: true }),
        ];
        const given = await idle.column(next('invoice'));
        let isMoving = true;
        const lanes = [scene, busy, busy].map(async ({ column }) => {
          while (isMoving) given.push(...(await column(next('invoice'))));
        });
        await scene.move('database', { dropOld: false }).finally(() => (isMoving = false));
        await Promise.all(lanes);
        const last = Math.max(...given.map(Number));
        for (const { column } of [scene, idle, scene, busy])
          given.push(...(await column(next('invoice'))));
        expect(given.length).toBe(new Set(given).size);
        // All four are from the new placement.
        const [first = 0, ...rest] = given.slice(-4).map(Number);
        expect([first > last, rest]).toEqual([true, [first + 1, first + 2, first + 3]]);
      },
    );

    it('is as it was when its old placement is adopted again', async () => {
      const scene = await newScene(engine, {
        ddl: [`CREATE SEQUENCE invoice ${uncached}`],
        seed: [next('invoice')],
      });
      await scene.move('database', { dropOld: false });
      await scene.manager.remove(scene.id);
      await scene.manager.create({ id: scene.id }, { adopt: true });
      expect(await scene.column(next('invoice'))).toEqual(['2']);
    });
  });
}
