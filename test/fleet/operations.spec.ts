import { CreateNotes, migration, nameOf, placementOf } from '../provisioning/schema';
import { gate } from '../provisioning/world';
import { describeEachEngine, describeWith, type Engine, waitFor } from '../support/servers';
import { newFleet, OPERATOR, startWithAdmin } from './world';

/** Four tenants, and two instances of a release whose migration waits in the second and fails in the third. */
async function rollout(engine: Engine) {
  const fleet = await newFleet(engine);
  const ids = ['a', 'b', 'c', 'd'].map(fleet.id) as [string, string, string, string];
  const old = await startWithAdmin(fleet.options());
  for (const id of ids) await old.manager.create({ id });
  await old.close();
  const held = gate();
  const Slow = migration(2, async (runner) => {
    const placement = await placementOf(runner);
    if (placement.includes(ids[1])) await held.opened;
    if (placement.includes(ids[2])) await runner.query("SELECT 'hunter2' FROM hunter2");
  });
  const dataSources = {
    default: fleet.source({
      migrations: [CreateNotes, Slow],
      migrationsRun: false,
      logger: 'debug',
    }),
  };
  const [one, two] = [
    await startWithAdmin(fleet.options({ dataSources })),
    await startWithAdmin(fleet.options({ dataSources })),
  ];
  async function begin() {
    const { status, body } = await one.call('POST', '/operations/migrate', { concurrency: 1 });
    expect([status, body.state]).toEqual([202, 'running']);
    await waitFor(
      'its progress',
      async () => (await two.get(`/operations/${body.id}`)).progress.done === 1,
    );
    return body.id as string;
  }
  return { ...fleet, ids, one, two, held, begin };
}

describeEachEngine('migrations in the background', (engine) => {
  it('are reported by another instance, with their failures and no text of a driver', async () => {
    const { ids, two, held, begin } = await rollout(engine);
    expect((await two.run('status')).result).toEqual({
      counts: { pending: 4 },
      migrations: { [nameOf(2)]: 4 },
      failures: [],
    });
    const id = await begin();
    expect((await two.get('/operations?type=migrate')).items).toMatchObject([
      { id, state: 'running', actor: OPERATOR, progress: { done: 1, total: 4 } },
    ]);
    held.open();
    const ended = await two.ended(id);
    expect(ended).toMatchObject({
      state: 'failed',
      result: {
        counts: { migrated: 3, failed: 1 },
        failures: [{ tenantId: ids[2], error: expect.stringContaining('QueryFailedError') }],
      },
    });
    expect(JSON.stringify(ended)).not.toContain('hunter2');
    // Nest sends the lines of all apps to the logger of the last.
    await waitFor('the log', () => two.logs.join().includes('hunter2'));
    await two.write(ids[2]);
    expect((await two.get(`/tenants/${ids[2]}/storage`)).items).toEqual([
      {
        dataSource: 'default',
        bytes: expect.any(Number),
        tables: [{ name: 'note', rows: 1 }],
        migrations: { applied: [nameOf(1)], pending: [nameOf(2)] },
      },
    ]);
  });
});

describeWith('postgres', 'migrations in the background', () => {
  it('are cancelled from another instance, between two placements', async () => {
    const { one, two, held, begin, inRegistry } = await rollout('postgres');
    const id = await begin();
    expect((await two.call('DELETE', `/operations/${id}`)).status).toBe(202);
    const version = async () =>
      (
        await inRegistry(
          `SELECT version FROM tenancy_state WHERE kind = 'operation' AND id = '${id}'`,
        )
      )[0]!.version;
    for (let beat = 0, last = await version(); beat < 2; beat++, last = await version())
      await waitFor('a beat', async () => (await version()) !== last);
    held.open();
    expect(await two.ended(id)).toMatchObject({
      state: 'cancelled',
      progress: { done: 2, total: 4 },
    });
    expect((await one.run('status')).result.counts).toEqual({ current: 2, pending: 2 });
  });

  it('are interrupted by a shutdown or a death, and bring no dropped tenant back', async () => {
    const { ids, one, two, held, begin, inRegistry, hasPlacement } = await rollout('postgres');
    const id = await begin();
    const second = two.migrator.run({ concurrency: 1 });
    await waitFor(
      'the second run',
      async () => (await two.get('/operations?type=migrate')).items.length === 2,
    );
    await two.manager.remove(ids[3], { drop: true });
    const closing = one.close();
    await waitFor('the shutdown', () =>
      fetch(one.url).then(
        () => false,
        () => true,
      ),
    );
    held.open();
    await Promise.all([closing, second]);
    expect((await two.get(`/operations/${id}`)).state).toBe('interrupted');
    expect(await hasPlacement(`tenant_${ids[3]}`)).toBe(false);

    // This is what a killed process leaves: a running operation that is no longer written.
    await inRegistry(
      `UPDATE tenancy_state SET content = replace(content, 'interrupted', 'running') WHERE id = '${id}'`,
    );
    expect((await two.get(`/operations/${id}`)).state).toBe('running');
    await inRegistry(`UPDATE tenancy_state SET written_at = written_at - 16000 WHERE id = '${id}'`);
    expect((await two.get(`/operations/${id}`)).state).toBe('interrupted');
  });

  it('publish their end once the registry takes writes again', async () => {
    const { one, two, held, begin, inRegistry } = await rollout('postgres');
    const id = await begin();
    await inRegistry('ALTER TABLE tenancy_state RENAME TO away');
    held.open();
    await waitFor(
      'its end',
      async () => (await one.call('GET', `/operations/${id}`)).status === 503,
    );
    await inRegistry('ALTER TABLE away RENAME TO tenancy_state');
    expect(await two.ended(id)).toMatchObject({ state: 'failed', progress: { done: 4 } });
  });

  it('refuse bad input at once, and leave no operation', async () => {
    const app = await startWithAdmin((await newFleet('postgres')).options());
    for (const [path, body, status, words] of [
      ['migrate', { tenants: ['nobody'] }, 404, 'nobody'],
      ['migrate', { dryRun: true }, 400, '/operations/status'],
      ['migrate', { tenant: ['a'] }, 400, 'body.tenant'],
      ['status', { dataSources: ['x'] }, 400, 'body.dataSources'],
      ['revert', { migration: 'Nope' }, 400, 'body.migration'],
      ['doctor', { fix: true }, 400, 'body.fix'],
    ] as const)
      expect(await app.call('POST', `/operations/${path}`, body)).toMatchObject({
        status,
        text: expect.stringContaining(words),
      });
    expect(await app.get('/operations')).toEqual({ items: [] });
    for (const id of ['migrate~~nope', '%00', "'"])
      expect((await app.call('GET', `/operations/${id}`)).status).toBe(404);
    expect((await app.call('GET', '/operations?type=move')).status).toBe(400);
  });
});

describeWith('postgres', 'a move', () => {
  it('has its progress and its end on every instance', async () => {
    const { options, source, a } = await newFleet('postgres');
    const held = gate();
    const Slow = migration(
      2,
      async (runner) => (await placementOf(runner)).startsWith('tenant_') && held.opened,
    );
    const dataSources = { default: source({ migrations: [CreateNotes, Slow] }) };
    const [one, two] = [
      await startWithAdmin(options({ dataSources })),
      await startWithAdmin(options({ dataSources })),
    ];
    await one.manager.create({ id: a });
    await one.write(a);
    expect(
      (
        await one.call('POST', `/tenants/${a}/move`, {
          dataSources: { default: { isolation: 'database' } },
        })
      ).status,
    ).toBe(202);
    expect(await two.get(`/tenants/${a}/move`)).toMatchObject({
      state: 'running',
      progress: { step: 'preparing', totalRows: 1 },
    });
    held.open();
    await waitFor('its end', async () => (await two.get(`/tenants/${a}/move`)).state !== 'running');
    expect(await two.get(`/tenants/${a}/move`)).toMatchObject({
      state: 'done',
      results: [{ status: 'moved' }],
    });
    expect((await two.get('/history?action=moved')).items).toMatchObject([
      { tenantId: a, actor: OPERATOR },
    ]);

    await two.manager.remove(a, { drop: true });
    await two.manager.create({ id: a });
    expect(await two.get(`/tenants/${a}/move`)).toEqual({ state: 'none' });
  });
});

describeWith('postgres', "instances' reports", () => {
  it('come from every service while a console is on, and from none before', async () => {
    const { options, inRegistry, a, b } = await newFleet('postgres');
    const orders = await startWithAdmin(options({ service: 'orders', connectionBudget: 30 }));
    for (const id of [a, b]) await orders.manager.create({ id });
    expect(await inRegistry("SELECT 1 FROM tenancy_state WHERE kind = 'instance'")).toEqual([]);
    const gateway = await startWithAdmin(options({ service: 'gateway', dataSources: {} }), {
      admin: { console: true },
    });
    await waitFor(
      'orders',
      async () => (await gateway.get('/fleet/instances')).instances.length === 2,
    );
    for (const id of [a, b, b, b]) await orders.read(id);
    await waitFor(
      'its counts',
      async () => (await gateway.get('/fleet/instances')).busiest.length === 2,
    );
    expect(await gateway.get('/fleet/instances')).toMatchObject({
      instances: [{ service: 'gateway' }, { service: 'orders', servers: [{ budget: 30 }] }],
      busiest: [
        { tenantId: b, statements: 3 },
        { tenantId: a, statements: 1 },
      ],
    });
    await orders.close();
    expect((await gateway.get('/fleet/instances')).instances).toHaveLength(1);
  });
});
