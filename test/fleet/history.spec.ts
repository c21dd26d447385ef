import { TenantTransfer } from 'nestjs-typeorm-tenancy';
import { AddStars, CreateNotes, nameOf } from '../provisioning/schema';
import { describeEachEngine, describeWith } from '../support/servers';
import { newFleet, OPERATOR, startWithAdmin, TOKEN } from './world';

describeEachEngine('the history', (engine) => {
  it('has who changed what and when, for every instance, and no secret', async () => {
    const { options, source, inRegistry, box, a } = await newFleet(engine);
    const one = await startWithAdmin(options());
    const next = source({ migrations: [CreateNotes, AddStars], migrationsRun: false });
    const two = await startWithAdmin(options({ dataSources: { default: next } }), {
      listen: 'fastify',
    });
    const began = Date.now();

    await one.call('POST', '/tenants', { id: a, settings: { apiKey: 'hunter2' } });
    await two.call('PATCH', `/tenants/${a}`, {
      name: 'Acme',
      settings: { apiKey: 'hunter3' },
      dataSources: { default: { password: box.role.password } },
    });
    expect((await one.call('PATCH', `/tenants/${a}`, { name: 5 })).status).toBe(400);
    await one.manager.suspend(a);
    await one.call('POST', `/tenants/${a}/resume`);
    await two.call('POST', '/migrations/run', { tenants: [a] });
    await two.run('revert', { migration: nameOf(2) });
    (await one.app.get(TenantTransfer).export(a)).destroy();
    await one.call('DELETE', `/tenants/${a}?drop=true`);

    const { items } = await two.get('/history');
    const byRequest = {
      actor: OPERATOR,
      via: 'request',
      address: '127.0.0.1',
      service: 'default',
      tenantId: a,
    };
    const byApp = { actor: null, via: 'app', tenantId: a };
    expect(items.toReversed()).toMatchObject([
      { ...byRequest, action: 'created' },
      {
        ...byRequest,
        action: 'updated',
        detail: { fields: ['name', 'settings.apiKey', 'dataSources.default.password'] },
      },
      { ...byApp, action: 'suspended' },
      { ...byRequest, action: 'resumed' },
      { ...byRequest, action: 'migrated', detail: { migrations: [nameOf(2)] } },
      { ...byRequest, action: 'reverted', tenantId: null },
      { ...byApp, action: 'exported' },
      { ...byRequest, action: 'removed', detail: { drop: true } },
    ]);
    for (const { at } of items) expect(Date.parse(at)).toBeGreaterThanOrEqual(began);
    const older = await one.get(`/history?tenant=${a.toUpperCase()}&before=${items[1].id}&limit=2`);
    expect(older.items.map(({ action }: { action: string }) => action)).toEqual([
      'migrated',
      'resumed',
    ]);

    const stored = [];
    for (const table of ['history', 'events', 'state'])
      stored.push(await inRegistry(`SELECT * FROM tenancy_${table}`));
    for (const secret of ['hunter', box.role.password, TOKEN])
      expect(JSON.stringify(stored)).not.toContain(secret);
  });
});

describeWith('postgres', 'the history', () => {
  it('commits with the change, or not at all', async () => {
    const { options, inRegistry } = await newFleet('postgres');
    const { manager } = await startWithAdmin(options({ dataSources: {} }));
    await manager.create({ id: 'acme' });
    await inRegistry("ALTER TABLE tenancy_history ADD CHECK (action <> 'suspended')");
    await expect(manager.suspend('acme')).rejects.toThrow('DATA_SOURCE_UNAVAILABLE');
    expect((await manager.get('acme'))?.status).toBe('active');
  });
});

describe('the history of an app with a list', () => {
  it("is logged, and names the actor as plain text, even if the app's function fails", async () => {
    const names = [() => `a\nb${'c'.repeat(300)}`, () => JSON.parse('{')];
    const app = await startWithAdmin({ tenants: [{ id: 'acme' }], actor: () => names.shift()!() });
    await app.call('POST', '/tenants/acme/suspend');
    await app.call('POST', '/tenants/acme/resume');
    expect((await app.get('/history')).items).toMatchObject([
      { actor: OPERATOR },
      { actor: `a b${'c'.repeat(197)}` },
    ]);
    expect(app.logs.join()).toContain('"action":"suspended","tenantId":"acme"');
  });

  it.each(['tenant=a%20b', 'action=burnt', 'before=0', 'limit=501', 'page=2'])(
    'refuses ?%s',
    async (query) => {
      const { status, body } = await (
        await startWithAdmin({ tenants: [] })
      ).call('GET', `/history?${query}`);
      expect([status, body.message]).toEqual([
        400,
        expect.stringContaining(`query.${query.split('=')[0]}`),
      ]);
    },
  );
});
