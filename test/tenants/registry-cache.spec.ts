import type { TenantCacheOptions, TenantRecord, TenantStore } from 'nestjs-typeorm-tenancy';
import { Runtime } from '../../libs/tenancy/src/module/runtime';
import { gate, start } from '../provisioning/world';
import { codeOf } from '../support/app';
import { waitFor } from '../support/servers';

/** An app on a store of its own, whose look-ups the test counts, delays and fails. */
async function appWith(ids: string[], tenantCache?: TenantCacheOptions) {
  const records = new Map<string, TenantRecord>(ids.map((id) => [id, { id }]));
  const control = {
    asked: [] as string[],
    answer: (): Promise<void> => Promise.resolve(),
    changed: (_id?: string) => {},
  };
  const tenants: TenantStore = {
    async get(id) {
      control.asked.push(id);
      const record = records.get(id);
      await control.answer();
      return record;
    },
    list: () => Promise.resolve([...records.values()]),
    open: ({ changed }) => Promise.resolve(void (control.changed = changed)),
  };
  const app = await start({ tenants, tenantCache });
  const { registry } = app.app.get(Runtime);
  return { records, control, registry, enter: (id: string) => codeOf(() => app.as(id, () => 0)) };
}

const down = () => Promise.reject(new Error('The store is down'));

describe('the cache of tenants', () => {
  let now: number;
  beforeEach(() => {
    now = Date.now();
    jest.spyOn(Date, 'now').mockImplementation(() => now);
  });
  afterEach(() => jest.restoreAllMocks());

  it('asks once for a crowd, and once for an unknown id', async () => {
    const { enter, control } = await appWith(['a']);
    expect(await Promise.all(['a', 'A', ' a ', 'x', 'x'].map(enter))).toEqual([
      ...Array(3).fill('no error'),
      ...Array(2).fill('TENANT_UNKNOWN'),
    ]);
    await enter('a');
    await enter('x');
    expect(control.asked).toEqual(['a', 'x']);
  });

  it("gives each of two refreshes that overlap the store's record", async () => {
    const { enter, control, records, registry } = await appWith(['a']);
    await enter('a');
    records.set('a', { id: 'a', name: 'Renamed' });
    const first = registry.refresh('a');
    control.answer = () => new Promise((resolve) => setImmediate(resolve));
    const both = await Promise.all([first, registry.refresh('a')]);
    expect(both.map((snapshot) => snapshot?.record.name)).toEqual(['Renamed', 'Renamed']);
  });

  it('keeps at most `max` tenants, and no made-up id pushes one out', async () => {
    const { enter, control } = await appWith(['a', 'b', 'c'], { max: 2 });
    for (const id of ['a', 'b', 'c']) await enter(id);
    for (let index = 0; index < 1_100; index++) await enter(`x${index}`);
    control.asked.length = 0;
    for (const id of ['b', 'c', 'a', 'x0']) await enter(id);
    expect(control.asked).toEqual(['a', 'x0']);
  });

  it('sees a reported change at once, and any other after `ttlMs`', async () => {
    const { enter, control, records } = await appWith(['a'], { ttlMs: 5_000 });
    expect([await enter('a'), await enter('b')]).toEqual(['no error', 'TENANT_UNKNOWN']);
    records.set('a', { id: 'a', status: 'suspended' }).set('b', { id: 'b' });
    control.changed('B');
    expect([await enter('a'), await enter('b')]).toEqual(['no error', 'no error']);
    now += 5_000;
    expect(await enter('a')).toBe('TENANT_SUSPENDED');
  });

  it.each(['a', undefined])(
    'believes no slow look-up that changed(%s) has overtaken',
    async (id) => {
      const { enter, control, records } = await appWith(['a']);
      const slow = gate();
      control.answer = () => slow.opened;
      const inFlight = enter('a');
      await waitFor('the look-up', () => control.asked.length === 1);
      control.answer = () => Promise.resolve();
      records.set('a', { id: 'a', status: 'suspended' });
      control.changed(id);
      expect(await enter('a')).toBe('TENANT_SUSPENDED');
      slow.open();
      expect([await inFlight, await enter('a')]).toEqual(['TENANT_SUSPENDED', 'TENANT_SUSPENDED']);
    },
  );

  it('serves cached tenants for `staleMs` while the store is down', async () => {
    const { enter, control } = await appWith(['a', 'b'], { ttlMs: 1_000, staleMs: 60_000 });
    await enter('a');
    control.answer = down;
    now += 60_999;
    expect([await enter('a'), await enter('b')]).toEqual(['no error', 'DATA_SOURCE_UNAVAILABLE']);
    now += 1;
    expect(await enter('a')).toBe('DATA_SOURCE_UNAVAILABLE');
    control.answer = () => Promise.resolve();
    expect([await enter('a'), await enter('b')]).toEqual(['no error', 'no error']);
  });

  it('makes no request wait again for a store that has failed', async () => {
    const { enter, control, records } = await appWith(['a'], { ttlMs: 1_000 });
    await enter('a');
    control.answer = down;
    now += 1_000;
    await enter('a');
    const back = gate();
    control.answer = () => back.opened;
    records.delete('a');
    now += 10_000;
    expect(await enter('a')).toBe('no error');
    back.open();
    await waitFor('the answer', async () => (await enter('a')) === 'TENANT_UNKNOWN', 4_000);
  });

  it('serves no tenant that is known to have changed, even while the store is down', async () => {
    const { enter, control } = await appWith(['a']);
    await enter('a');
    control.answer = down;
    control.changed('a');
    expect(await enter('a')).toBe('DATA_SOURCE_UNAVAILABLE');
  });
});
