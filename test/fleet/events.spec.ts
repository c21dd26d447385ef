import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  type TenantRecord,
  type TenantStore,
  type TenantTable,
  TenantTransfer,
} from 'nestjs-typeorm-tenancy';
import { start } from '../provisioning/world';
import { describeEachEngine, describeWith, Relay, waitFor } from '../support/servers';
import { newFleet, record, startWithAdmin } from './world';

const until = (seen: string[], last: string) => waitFor(last, () => seen.includes(last));

describeEachEngine('fleetEvents', (engine) => {
  it('has each change once, in order, on every instance and service', async () => {
    const { options, a, b } = await newFleet(engine);
    const seed = ({ id }: { id: string }) =>
      id.startsWith('failing') ? Promise.reject(new Error('no seed')) : undefined;
    const one = await start(options({ service: 'orders', seed }));
    const two = await start(options({ service: 'orders' }, { listen: false }));
    const other = await start(options({ service: 'gateway', dataSources: {} }));
    const own = record(one.manager.events);
    const seen = [one, two, other].map(({ manager }) => record(manager.fleetEvents));

    await one.manager.create({ id: a });
    expect(seen[0]).toEqual([`created ${a}`]);
    await expect(one.manager.create({ id: `failing${b}` })).rejects.toThrow('no seed');
    await one.manager.suspend(a);
    await one.manager.resume(a);
    await one.manager.update(a, { name: 'Acme' });
    await one.app
      .get(TenantTransfer)
      .move(a, { default: { isolation: 'database', database: `moved_${a}` } });
    await one.manager.remove(a, { drop: true });
    await one.manager.create({ id: a });
    await other.manager.create({ id: b });

    const expected = [
      'created',
      'suspended',
      'resumed',
      'updated',
      'updated',
      'removed',
      'created',
    ].map((type) => `${type} ${a}`);
    expect(own).toEqual(expected);
    for (const events of seen) {
      await until(events, `created ${b}`);
      expect(events).toEqual([...expected, `created ${b}`]);
    }
  });

  it('repeats no event where changes with and without events come in one poll', async () => {
    const { options } = await newFleet(engine);
    const writing = options({ dataSources: {} });
    const { manager } = await start(writing);
    const store = writing.tenants as TenantTable;
    await manager.create({ id: 'acme' });
    const late = await start(
      options({ dataSources: {} }, { listen: false, pollIntervalMs: 3_600_000 }),
    );
    const seen = record(late.manager.fleetEvents);
    await late.manager.list();
    await late.manager.list();

    await store.update('acme', (same) => same);
    await manager.update('acme', { name: 'Acme' });
    await store.update('acme', (acme) => ({ ...acme, status: 'suspended' }));
    await manager.resume('acme');
    await store.remove('acme');
    await manager.create({ id: 'acme' });
    // An instance's own change has it read the log.
    await late.manager.create({ id: 'globex' });
    await until(seen, 'created globex');
    const ofAcme = ['updated', 'suspended', 'resumed', 'removed', 'created'];
    expect(seen).toEqual([...ofAcme.map((type) => `${type} acme`), 'created globex']);
  });

  it('works, with a warning, for a role that may only read the fleet tables or not even that', async () => {
    const { options, cluster, registry, inRegistry, createTables } = await newFleet(engine);
    await createTables();
    const asRole = async (onFleetTables: string) => {
      const role = await cluster.createRole('registry');
      for (const table of ['tenants', 'changes', 'registry'])
        await inRegistry(
          `GRANT SELECT, INSERT, UPDATE, DELETE ON tenancy_${table} TO ${role.user}`,
        );
      for (const table of onFleetTables ? ['events', 'history', 'state'] : [])
        await inRegistry(`GRANT ${onFleetTables} ON tenancy_${table} TO ${role.user}`);
      const url = cluster.primary.url({ database: registry.database, ...role });
      return startWithAdmin(
        options({ dataSources: { registry: { type: engine, url, entities: [] } } }),
      );
    };
    const full = await asRole('SELECT, INSERT, UPDATE, DELETE');
    expect(full.logs.join()).not.toContain('fleet tables');
    const apps = [full, await asRole('SELECT'), await asRole('')];
    const seen = apps.map(({ manager }) => record(manager.fleetEvents));

    for (const [index, app] of apps.entries()) {
      expect((await app.get('/fleet')).isShared).toBe(index === 0);
      await app.manager.create({ id: `t${index}` });
      for (const events of seen) await until(events, `created t${index}`);
      expect((await app.get(`/history?tenant=t${index}`)).items).toMatchObject([
        { action: 'created' },
      ]);
    }
    for (const events of seen) expect(events).toEqual(['created t0', 'created t1', 'created t2']);
    expect(apps[2]!.logs.join()).toMatch(/fleet tables cannot be used.*migrateTenantTable/);
  });
});

describeWith('postgres', 'fleetEvents on an instance that was cut off', () => {
  it('catches up, or says that it has missed changes if the log has moved on', async () => {
    const { options, cluster, registry, inRegistry } = await newFleet('postgres');
    const relay = await new Relay(cluster.primary).start();
    const far = { type: 'postgres' as const, url: relay.via(registry.url), entities: [] };
    const one = await start(options({ dataSources: {} }));
    const two = await start(
      options({ dataSources: { registry: far } }, { timeoutMs: 300, listen: false }),
    );
    const seen = record(two.manager.fleetEvents);
    const cutOff = async (work: () => Promise<unknown>) => {
      const before = two.logs.length;
      relay.frozen = true;
      await waitFor('the outage', () => two.logs.slice(before).join().includes('are delayed'));
      await work();
      relay.frozen = false;
    };
    try {
      await one.manager.create({ id: 'acme' });
      await until(seen, 'created acme');
      await cutOff(() => one.manager.suspend('acme').then(() => one.manager.resume('acme')));
      await until(seen, 'resumed acme');
      await cutOff(async () => {
        // As many changes as the log keeps, less those that the next call makes.
        await inRegistry(`INSERT INTO tenancy_changes SELECT revision + n, 'acme' FROM tenancy_registry, generate_series(1, 1000) n;
          UPDATE tenancy_registry SET revision = revision + 1000`);
        await one.manager.suspend('acme');
      });
      await until(seen, 'missed');
      await one.manager.remove('acme');
      await until(seen, 'removed acme');
      expect(seen).toEqual([
        'created acme',
        'suspended acme',
        'resumed acme',
        'missed',
        'removed acme',
      ]);
    } finally {
      await two.close();
      relay.stop();
    }
  });
});

describeWith('postgres', 'the fleet tables', () => {
  it('are used though a connection is lost while the boot tries them', async () => {
    const { options, cluster, registry } = await newFleet('postgres');
    const relay = await new Relay(cluster.primary).start();
    relay.cutAt = /DELETE FROM tenancy_history/;
    const far = { type: 'postgres' as const, url: relay.via(registry.url), entities: [] };
    const app = await startWithAdmin(options({ dataSources: { registry: far } }));
    const { isShared } = await app.get('/fleet');
    await app.close();
    relay.stop();
    expect([relay.cutAt, isShared]).toEqual([undefined, true]);
  });
});

describe('fleetEvents with another store', () => {
  it('is `events` for a list', async () => {
    const { manager } = await start({ tenants: [{ id: 'acme' }] });
    const seen = record(manager.fleetEvents);
    await manager.suspend('acme');
    await manager.remove('acme');
    expect(seen).toEqual(['suspended acme', 'removed acme']);
  });

  it("follows from what the app's own store reports as changed", async () => {
    const records = new Map<string, TenantRecord>([
      ['acme', { id: 'acme', settings: { a: 1, b: 2 } }],
    ]);
    let changed: (id?: string) => void = () => undefined;
    const tenants: TenantStore = {
      get: (id) => Promise.resolve(records.get(id)),
      list: () => Promise.resolve([...records.values()]),
      open: (context) => Promise.resolve(void (changed = context.changed)),
    };
    const { manager } = await start({ tenants, service: 'shop' });
    const seen = record(manager.fleetEvents);
    await nextTurn();
    const change = async (next: TenantRecord, reported?: string) => {
      records.set(next.id, next);
      changed(reported);
      await nextTurn();
    };
    const withPassword = (password: string) => ({
      id: 'globex',
      dataSources: { other: { password } },
    });

    await change({ id: 'acme', settings: { b: 2, a: 1 } }, 'acme');
    await change({ id: 'acme', settings: { a: 1, b: 2 }, status: 'suspended' }, 'acme');
    await change(withPassword('one'));
    await until(seen, 'created globex');
    await change(withPassword('two'), 'globex');
    await change({ id: 'acme', createdAt: new Date() }, 'acme');
    await until(seen, 'created acme');
    expect(seen).toEqual([
      'suspended acme',
      'created globex',
      'updated globex',
      'removed acme',
      'created acme',
    ]);
  });
});
