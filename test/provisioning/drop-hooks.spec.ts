import { Controller, Inject, Injectable, Scope } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import {
  BeforeTenantDrop,
  currentTenant,
  ForEachTenant,
  type Isolation,
  tenantKey,
  TenantManager,
  TenantTransfer,
} from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { Runtime } from '../../libs/tenancy/src/module/runtime';
import { newFleet, startWithAdmin } from '../fleet/world';
import { codeOf, ISOLATIONS } from '../support/app';
import { describeEachEngine, describeWith, type Engine, waitFor } from '../support/servers';
import { Note } from './schema';
import { newWorld, start } from './world';

@Injectable()
class Archive {
  readonly saved: string[] = [];
  readonly wiped: string[] = [];
  isBroken = false;

  constructor(private readonly db: DataSource) {}

  @BeforeTenantDrop()
  async save() {
    if (this.isBroken) throw new Error('The archive is full');
    const notes = await this.db.manager.find(Note);
    this.saved.push(`${currentTenant()?.id}: ${notes.map(({ text }) => text).join()}`);
  }

  @BeforeTenantDrop()
  wipe() {
    this.wiped.push(tenantKey());
  }
}

async function withArchive(engine: Engine, isolation: Isolation) {
  const fleet = await newFleet(engine, isolation);
  const providers = [Archive, { provide: 'alias', useExisting: Archive }];
  const app = await startWithAdmin(fleet.options(), { providers });
  for (const id of [fleet.a, fleet.b]) {
    await app.manager.create({ id });
    await app.write(id, `of ${id}`);
  }
  return { ...fleet, ...app, archive: app.app.get(Archive) };
}

describeEachEngine('@BeforeTenantDrop()', (engine) => {
  describe.each(ISOLATIONS)('(%s)', (isolation) => {
    it('stops the drop while it fails, and then reads the suspended tenant once', async () => {
      const { manager, archive, read, as, a, b } = await withArchive(engine, isolation);
      const prefix = await as(a, () => tenantKey());
      archive.isBroken = true;
      await expect(manager.remove(a, { drop: true })).rejects.toThrow(
        /Archive\.save\(\) failed.*The archive is full/,
      );
      expect(await codeOf(() => read(a))).toBe('TENANT_SUSPENDED');

      archive.isBroken = false;
      await manager.remove(a, { drop: true });
      expect([archive.saved, archive.wiped]).toEqual([[`${a}: of ${a}`], [prefix]]);
      expect([await manager.get(a), await read(b)]).toEqual([undefined, [`of ${b}`]]);

      await manager.remove(b);
      expect(archive.wiped).toEqual([prefix]);
    });

    it('is shown no empty tables when a drop is repeated after its data went', async () => {
      const { app, manager, archive, logs, a } = await withArchive(engine, isolation);
      jest
        .spyOn(app.get(Runtime).manager.records, 'delete')
        .mockRejectedValueOnce(new Error('Crash'));
      await expect(manager.remove(a, { drop: true })).rejects.toThrow('Crash');

      await manager.remove(a, { drop: true });
      expect([archive.saved, archive.wiped.length]).toEqual([[`${a}: of ${a}`], 2]);
      expect(await manager.get(a)).toBeUndefined();
      expect(logs.join()).toMatch(/Archive\.save\(\) did not finish.*has no data left/);
    });

    it('runs in a service that follows the drop, which keeps its data until the hook works', async () => {
      const fleet = await newFleet(engine, isolation);
      const { a } = fleet;
      const gateway = await start(fleet.options({ service: 'gateway', dataSources: {} }));
      const options = () => fleet.options({ service: 'orders', followDrops: true });
      const first = await start(options(), { providers: [Archive] });
      await gateway.manager.create({ id: a });
      await waitFor(
        'the other service',
        async () => (await first.manager.get(a))?.status === 'active',
      );
      await first.write(a);
      const prefix = await first.as(a, () => tenantKey());
      first.app.get(Archive).isBroken = true;
      await gateway.manager.remove(a, { drop: true });
      await waitFor('the failure', () => first.logs.join().includes('The archive is full'));
      await first.close();

      await gateway.manager.create({ id: a });
      const second = await start(options(), { providers: [Archive] });
      expect(await second.read(a)).toEqual([]);
      expect(second.app.get(Archive)).toMatchObject({ saved: [`${a}: ${a}`], wiped: [prefix] });
    });
  });
});

describeWith('postgres', '@BeforeTenantDrop()', () => {
  it('runs for the admin API, before the hooks of the library', async () => {
    const { app, call, archive, a } = await withArchive('postgres', 'schema');
    const run = () => archive.saved.push(`library ${currentTenant()?.id}`);
    app.get(Runtime).provisioner.dropHooks.add({ name: 'the library', run });
    expect((await call('DELETE', `/tenants/${a}?drop=true`)).status).toBe(204);
    expect(archive.saved).toEqual([`${a}: of ${a}`, `library ${a}`]);
  });

  it('runs in a controller of a following service that has no data source', async () => {
    const wiped: string[] = [];
    @Controller()
    class Uploads {
      @BeforeTenantDrop()
      wipe() {
        wiped.push(tenantKey());
      }
    }
    const { options, manager, as, a } = await withArchive('postgres', 'schema');
    const following = options({ service: 'files', followDrops: true, dataSources: {} });
    await start(following, { controllers: [Uploads] });
    await waitFor('the set-up', async () => (await manager.get(a))?.ready?.length === 2);
    const prefix = await as(a, () => tenantKey());
    await manager.remove(a, { drop: true });
    await waitFor('the hook', () => wiped.length > 0);
    expect(wiped).toEqual([prefix]);
  });

  it.each(['the new', 'the old'])(
    'does not run, and the old data of a move stays, if %s placement is refused',
    async (which) => {
      const { app, manager, archive, read, sql, hasPlacement, a } = await withArchive(
        'postgres',
        'schema',
      );
      const [old, now] = [`${a}_old`, `${a}_now`];
      for (const schema of [old, now])
        await app.get(TenantTransfer).move(a, { default: { schema } });
      const refused = which === 'the new' ? now : old;
      await sql(
        `CREATE TYPE ${refused}.mood AS ENUM (); CREATE TABLE outside (mood ${refused}.mood)`,
      );
      await expect(manager.remove(a, { drop: true })).rejects.toThrow(/outside/);
      expect([archive.wiped, await read(a)]).toEqual([[], [`of ${a}`]]);
      expect([await hasPlacement(`tenant_${a}`), await hasPlacement(old)]).toEqual([true, true]);

      await sql('DROP TABLE outside');
      archive.isBroken = true;
      await expect(manager.remove(a, { drop: true })).rejects.toThrow('full');
      expect(await hasPlacement(old)).toBe(true);
      archive.isBroken = false;
      await manager.remove(a, { drop: true });
      expect([await hasPlacement(old), await hasPlacement(now)]).toEqual([false, false]);
    },
  );

  it('cannot change its own tenant, which would wait for ever', async () => {
    @Injectable()
    class Meddler {
      constructor(private readonly manager: TenantManager) {}

      @BeforeTenantDrop()
      resume({ id }: { id: string }) {
        return this.manager.resume(id);
      }
    }
    const { a, source } = await newWorld('postgres', 'schema');
    const options = { tenants: [{ id: a }], dataSources: { default: source() } };
    const { manager } = await start(options, { providers: [Meddler] });
    await expect(manager.remove(a, { drop: true })).rejects.toThrow('TENANT_LOCKED');
  });
});

describe('@BeforeTenantDrop()', () => {
  class Base {
    @BeforeTenantDrop()
    wipe() {}
  }
  @Injectable({ scope: Scope.REQUEST })
  class PerRequest extends Base {}
  @Injectable({ scope: Scope.TRANSIENT })
  class Transient extends Base {}
  @Injectable()
  class Dependent extends Base {
    constructor(@Inject(REQUEST) readonly request: unknown) {
      super();
    }
  }
  class ForAll {
    @BeforeTenantDrop()
    @ForEachTenant()
    async wipe() {}
  }

  it.each([PerRequest, Transient, Dependent, ForAll])('stops the boot in %p', async (provider) => {
    await expect(start({ tenants: [] }, { providers: [provider] })).rejects.toThrow(
      `${provider.name}.wipe() is @BeforeTenantDrop(), but`,
    );
  });

  it('is refused on a static method', () => {
    expect(() => BeforeTenantDrop()(Base, 'wipe', { value: () => {} })).toThrow('never run');
  });
});
