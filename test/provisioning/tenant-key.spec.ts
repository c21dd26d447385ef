import { tenantKey, TenantTransfer } from 'nestjs-typeorm-tenancy';
import { Runtime } from '../../libs/tenancy/src/module/runtime';
import { newFleet } from '../fleet/world';
import { codeOf, ISOLATIONS, type TestApp } from '../support/app';
import { describeEachEngine, describeWith, waitFor } from '../support/servers';
import { start } from './world';

const prefixIn = ({ as }: Pick<TestApp, 'as'>, id: string) => as(id, () => tenantKey());

describe('tenantKey()', () => {
  const listed = () =>
    start({ tenants: [{ id: 'Acme' }, { id: 'acme2' }, { id: 'old', createdAt: new Date(1) }] });

  it('needs a tenant', async () => {
    expect(await codeOf(() => tenantKey('a'))).toBe('TENANT_REQUIRED');
  });

  it('joins its parts to a prefix that starts no key of another tenant', async () => {
    const app = await listed();
    const key = await app.as('acme', () => tenantKey('uploads', 7, 'a/b..c:d.png'));
    expect(key).toBe('acme@00000000000/uploads/7/a/b..c:d.png');
    expect(await prefixIn(app, 'acme')).toBe('acme@00000000000');
    await app.manager.remove('acme', { drop: true });
    await app.manager.create({ id: 'acme' });
    expect(await prefixIn(app, 'acme')).toMatch(/^acme@(?!0{11})[\w-]{11}$/);
    expect(await prefixIn(app, 'old')).toMatch(/^old@(?!0{11})[\w-]{11}$/);
  });

  it('refuses a part that could leave the prefix', async () => {
    const { as } = await listed();
    const paths = ['..', '.', '../b', 'a/../..', 'a/./b', '/etc', 'a//b', 'a/', '', '.. ', '..\\b'];
    const encoded = ['%2e%2E', '.%2e/b', '..%2Fb', 'a%5c..', 'a\0b', 'a\nb'];
    const others = [undefined, null, NaN, ['..'], { toString: () => '..' }];
    for (const part of [...paths, ...encoded, ...others]) {
      const code = await codeOf(() => as('acme', () => tenantKey('uploads', part as string)));
      expect([part, code]).toEqual([part, 'TENANT_INVALID']);
    }
  });
});

describeEachEngine('tenantKey()', (engine) => {
  describe.each(ISOLATIONS)('(%s)', (isolation) => {
    it('follows the data: from a list into the table, and through each adoption until a drop', async () => {
      const { options, a, b, ...world } = await newFleet(engine, isolation);
      const list = await world.start([a, b]);
      for (const id of [a, b]) await list.write(id);
      const [ofA, ofB] = [await prefixIn(list, a), await prefixIn(list, b)];
      await list.manager.remove(b, { drop: true });
      await list.close();

      const app = await start(options());
      const adopted = async (id: string) => {
        await app.manager.create({ id }, { adopt: true });
        return prefixIn(app, id);
      };
      expect(await adopted(a)).toBe(ofA);
      await app.manager.remove(a);
      expect(await adopted(a)).toBe(ofA);
      expect(await adopted(b)).not.toBe(ofB);

      await app.manager.remove(a, { drop: true });
      const second = await adopted(a);
      expect(second).not.toBe(ofA);
      await app.write(a);
      for (let round = 0; round < 2; round++) {
        await app.manager.remove(a);
        expect(await adopted(a)).toBe(second);
      }
    });
  });

  it('follows the rows of a listed tenant that has createdAt, and of one that a restart forgot', async () => {
    const { options, a, b, ...world } = await newFleet(engine, 'row');
    const c = world.id('c');
    const list = await world.start([], {}, { tenants: [{ id: a, createdAt: new Date(1) }] });
    for (const id of [b, c]) await list.manager.create({ id });
    const ids = [a, b, c];
    for (const id of ids) await list.write(id);
    const prefixes = await Promise.all(ids.map((id) => prefixIn(list, id)));
    await list.manager.remove(b);
    // A create that is refused must not claim the rows.
    expect(await codeOf(() => list.manager.create({ id: b }))).toBe('TENANT_EXISTS');
    await list.close();

    for (const app of [await world.start([]), await start(options())]) {
      for (const id of ids) await app.manager.create({ id }, { adopt: true });
      expect(await Promise.all(ids.map((id) => prefixIn(app, id)))).toEqual(prefixes);
    }
  });
});

describeWith('postgres', 'tenantKey()', () => {
  it('is the same in the seed hook, and after an update and a move', async () => {
    const { options, a } = await newFleet('postgres', 'schema');
    let seeded = '';
    const app = await start(options({ seed: () => (seeded = tenantKey()) }));
    await app.manager.create({ id: a });
    await app.manager.update(a, { name: 'Other' });
    const dataSources = { default: { isolation: 'database' as const } };
    await app.app.get(TenantTransfer).move(a, dataSources);
    expect(await prefixIn(app, a)).toBe(seeded);

    const first = seeded;
    await app.manager.remove(a);
    await app.manager.create({ id: a, dataSources }, { adopt: true });
    expect([seeded, await prefixIn(app, a)]).toEqual([first, first]);
  });

  it('is found again in a schema that was marked before its tenant had createdAt', async () => {
    const { options, a, ...world } = await newFleet('postgres', 'schema');
    await (await world.start([a])).close();
    const list = await world.start([], {}, { tenants: [{ id: a, createdAt: new Date(1) }] });
    const prefix = await prefixIn(list, a);
    const app = await start(options());
    await app.manager.create({ id: a }, { adopt: true });
    expect(await prefixIn(app, a)).toBe(prefix);
  });

  it.each(['schema', 'row'] as const)(
    'is not that of a customer who had the id in another placement (%s)',
    async (isolation) => {
      const { options, a } = await newFleet('postgres', isolation);
      const app = await start(options());
      const prefixes: string[] = [];
      for (const dataSources of [undefined, { default: { isolation: 'database' as const } }]) {
        await app.manager.create({ id: a, dataSources });
        await app.write(a);
        prefixes.push(await prefixIn(app, a));
        await app.manager.remove(a);
      }
      await app.manager.create({ id: a }, { adopt: true });
      expect(prefixes[0]).not.toBe(prefixes[1]);
      expect(await prefixIn(app, a)).not.toBe(prefixes[1]);
      if (isolation === 'schema') expect(await prefixIn(app, a)).toBe(prefixes[0]);
    },
  );

  it('stays when "tenancy adopt" stores a listed tenant, and no service seeds it', async () => {
    const { options, a, ...world } = await newFleet('postgres', 'row');
    const list = await world.start([a]);
    const prefix = await prefixIn(list, a);
    const seed = jest.fn();
    const app = await start(options({ seed }));
    await app.app.get(Runtime).manager.register({ id: a });
    const worker = await start(options({ service: 'worker', seed }));
    await waitFor('the worker', async () => (await app.manager.get(a))?.ready?.length === 2);
    expect([await prefixIn(app, a), await prefixIn(worker, a)]).toEqual([prefix, prefix]);
    expect(seed).not.toHaveBeenCalled();
  });
});
