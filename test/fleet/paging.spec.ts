import { Injectable } from '@nestjs/common';
import {
  ForEachTenant,
  TenantContext,
  type TenantRecord,
  type TenantStore,
} from 'nestjs-typeorm-tenancy';
import { start } from '../provisioning/world';
import { describeEachEngine } from '../support/servers';
import { newFleet, numbered, startWithAdmin } from './world';

@Injectable()
class Visitor {
  readonly visited: string[] = [];

  constructor(private readonly context: TenantContext) {}

  @ForEachTenant({ concurrency: 3 })
  visit(): unknown {
    return this.visited.push(this.context.require().id);
  }
}

const NAMED: TenantRecord[] = [
  { id: 'Zeta', name: 'Ärzte 100% GmbH', status: 'suspended' },
  { id: 'a_b', name: "O'Neil! \u{1F600}" },
  { id: 'axb', status: 'active' },
  { id: 'a.b', status: 'provisioning' },
];

const SEARCHES: [object, string[]][] = [
  [{}, ['a.b', 'a_b', 'axb', 'Zeta']],
  [{ search: ' ÄRZTE ' }, ['Zeta']],
  [{ search: 'arzte' }, []],
  [{ search: 'zet' }, ['Zeta']],
  [{ search: '%' }, ['Zeta']],
  [{ search: 'a_' }, ['a_b']],
  [{ search: "'neil!" }, ['a_b']],
  [{ search: '\u{1F600}' }, ['a_b']],
  [{ search: '?' }, []],
  [{ search: '\\' }, []],
  [{ search: 'a\0' }, []],
  [{ status: 'active' }, ['a_b', 'axb']],
  [{ status: 'suspended', search: 'a' }, ['Zeta']],
];

async function expectSearches({ manager }: Awaited<ReturnType<typeof start>>) {
  for (const [query, ids] of SEARCHES) {
    const { items, total } = await manager.page(query);
    expect([query, items.map(({ id }) => id), total]).toEqual([query, ids, ids.length]);
  }
  expect(await manager.page({ offset: 1, limit: 2 })).toMatchObject({
    items: [{ id: 'a_b' }, { id: 'axb' }],
    total: 4,
  });
  expect(await manager.page({ offset: 4 })).toEqual({ items: [], total: 4 });
  expect(await manager.page({ limit: 0 })).toEqual({ items: [], total: 4 });
}

describe('a store with no listPage', () => {
  const storeOf = (records: TenantRecord[]): TenantStore => ({
    list: () => Promise.resolve(records),
    get: (key) => Promise.resolve(records.find(({ id }) => id.toLowerCase() === key)),
  });
  const withoutDatabase = (tenants: TenantStore) => start({ tenants }, { providers: [Visitor] });

  it('is paged and searched from its list', async () => {
    await expectSearches(await withoutDatabase(storeOf(NAMED)));
  });

  it('refuses wrong options by name', async () => {
    const { manager } = await withoutDatabase(storeOf([]));
    for (const wrong of [{ limit: 501 }, { offset: -1 }, { status: 'gone' }, { serch: 'a' }])
      await expect(manager.page(wrong as never)).rejects.toThrow(
        `options.${Object.keys(wrong)[0]}`,
      );
  });

  it('is not read for ever if its listPage ignores the cursor', async () => {
    const listPage = () => Promise.resolve({ records: [{ id: 'a' }], total: 1 });
    const { manager } = await withoutDatabase({ ...storeOf([]), listPage });
    await expect(manager.list()).rejects.toThrow('listPage() must return only ids above "after"');
  });
});

describeEachEngine('the tenant table', (engine) => {
  it('pages, searches and counts as a list does', async () => {
    const { options, addTenants } = await newFleet(engine);
    const byId = new Map(NAMED.map((each) => [each.id, each]));
    await addTenants([...byId.keys()], (id) => ({
      name: byId.get(id)!.name ?? null,
      status: byId.get(id)!.status ?? null,
    }));
    await expectSearches(await start(options({ dataSources: {} })));
  });

  it('reads only the rows of a page, and streams past rows that are damaged', async () => {
    const { options, addTenants, inRegistry } = await newFleet(engine);
    const ids = numbered(650);
    const data_sources = JSON.stringify({ other: { password: { reference: 'x' } } });
    await addTenants(ids, () => ({ data_sources }));
    await inRegistry(
      "UPDATE tenancy_tenants SET status = 'junk' WHERE id >= 't00200' AND id < 't00420'",
    );
    const read: string[] = [];
    const resolveSecret = (_: string, id: string) => (read.push(id), 'a password');
    const given = options({ service: 'shop', dataSources: {} }, { resolveSecret });
    const list = jest.spyOn(given.tenants as TenantStore, 'list');
    const app = await startWithAdmin(given, { providers: [Visitor] });
    const whole = ids.filter((id) => id < 't00200' || id >= 't00420');

    expect((await app.manager.list()).map(({ id }) => id)).toEqual(whole);
    await app.app.get(Visitor).visit();
    expect(app.app.get(Visitor).visited.sort()).toEqual(whole);
    expect((await app.run('doctor')).state).toBe('done');

    read.length = 0;
    const page = await app.get('/tenants?offset=600&limit=20');
    expect([page.total, page.items.length]).toEqual([650, 20]);
    expect((await app.get('/fleet')).tenants.active).toBe(whole.length);
    expect(read).toEqual(ids.slice(600, 620));
    expect(list).not.toHaveBeenCalled();
  });
});
