// Whose the old data of a move is, and that a clean-up or a drop finds all of it.

import { tenantTable, TenantTransfer } from 'nestjs-typeorm-tenancy';
import { Runtime } from '../../libs/tenancy/src/module/runtime';
import { startWithAdmin } from '../fleet/world';
import { KEY, start } from '../provisioning/world';
import { newScene, type Scene } from './scene';
import { describeMoves, PATIENT } from './world';

describeMoves('The old data of a move', (engine) => {
  const named = (scene: Scene, suffix: string) => ({
    default: { isolation: 'database' as const, database: `tenant_${scene.id}_${suffix}` },
  });
  async function databasesOf({ cluster, id }: Scene) {
    const list = engine === 'postgres' ? 'SELECT datname FROM pg_database' : 'SHOW DATABASES';
    const names = (await cluster.primary.query(list)).map((row) => String(Object.values(row)[0]));
    return names.flatMap((name) => name.split(`tenant_${id}_`).slice(1)).sort();
  }

  it('is found in placements with names of their own, by a clean-up and by a drop', async () => {
    const scene = await newScene(engine);
    const { id, transfer, manager } = scene;
    await scene.write(id);
    for (const suffix of ['a', 'b']) await transfer.move(id, named(scene, suffix), PATIENT);
    expect(await databasesOf(scene)).toEqual(['a', 'b']);

    await transfer.cleanUp(id, { dropOld: true });
    expect(await databasesOf(scene)).toEqual(['b']);
    const record = await scene.app.get(Runtime).registry.store.get(id);
    expect(record?.dataSources).toEqual(named(scene, 'b'));

    for (const suffix of ['a', 'c']) await transfer.move(id, named(scene, suffix), PATIENT);
    expect(await scene.read(id)).toEqual([id]);
    await manager.remove(id, { drop: true });
    expect(await databasesOf(scene)).toEqual([]);
  });

  it('keeps no one from being served once the secret of its server is gone', async () => {
    const scene = await newScene(engine);
    const { id, host } = scene;
    const secrets = new Map([['old', host.source.url]]);
    const resolveSecret = (name: string) => secrets.get(name) ?? Promise.reject(new Error('Gone'));
    const boot = () =>
      start({
        ...scene.options(),
        tenants: tenantTable({ dataSource: 'registry', keys: [KEY], resolveSecret }),
      });
    const app = await boot();
    await app.manager.update(id, {
      dataSources: { default: { url: 'secret:old', adminUrl: host.source.adminUrl } },
    });
    await app.write(id);
    await app.app.get(TenantTransfer).move(id, named(scene, 'new'), PATIENT);
    secrets.clear();
    expect(await (await boot()).read(id)).toEqual([id]);
  });

  it("is not deleted with a later tenant that has the row tenant's id", async () => {
    const scene = await newScene(engine, { isolation: 'row' });
    const { id, transfer, manager } = scene;
    await scene.write(id);
    await transfer.move(id, named(scene, 'first'), PATIENT);
    await manager.remove(id);

    await manager.create({ id, dataSources: named(scene, 'second') });
    expect(await transfer.cleanUp(id, { dropOld: true })).toEqual([]);
    await manager.remove(id, { drop: true });
    expect(await scene.host.sql('SELECT text FROM note')).toEqual([{ text: id }]);
  });

  it('is told from the latest by doctor, once its tenant is removed', async () => {
    const scene = await newScene(engine);
    const { id } = scene;
    await scene.write(id);
    await scene.move('row', { dropOld: false });
    await scene.manager.remove(id);
    const findings = await (await startWithAdmin(scene.options())).findings('leftovers');
    const about = (place: RegExp) => findings.find(({ message }) => place.test(message))?.message;
    expect(about(/: (?:database|schema) in/)).toMatch(/That is the old data of a move/);
    expect(about(/: row in/)).toMatch(/: row in \S+ Delete .*"isolation":"row".* in --file/);
  });
});
