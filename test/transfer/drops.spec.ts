// A drop leaves no row of a row tenant, in any table.

import { storageOf } from '../../libs/tenancy/src/fleet/tenant-storage';
import { Runtime } from '../../libs/tenancy/src/module/runtime';
import { storedTenant } from '../../libs/tenancy/src/transfer/move-records';
import { newScene } from './scene';
import { describeMoves, messageOf } from './world';

describeMoves('Dropping a row tenant', (engine) => {
  const isPostgres = engine === 'postgres';
  const tenant = isPostgres ? '"tenantId"' : 'tenantId';

  it("deletes its rows where no entity maps them, sets off no trigger, and leaves others' rows", async () => {
    const keep = `INSERT INTO audit VALUES (OLD.${tenant}, OLD.text)`;
    const scene = await newScene(engine, {
      isolation: 'row',
      ddl: [
        `CREATE TABLE audit (${tenant} varchar(64), text varchar(100))`,
        'CREATE TABLE revision (id int PRIMARY KEY, note varchar(100) NOT NULL, FOREIGN KEY (note) REFERENCES note (text))',
        'CREATE TABLE diff (revision int NOT NULL, FOREIGN KEY (revision) REFERENCES revision (id) ON DELETE CASCADE)',
        ...(isPostgres
          ? [
              `CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${keep}; RETURN OLD; END $$`,
              'CREATE TRIGGER keep AFTER DELETE ON note FOR EACH ROW EXECUTE FUNCTION keep()',
            ]
          : [`CREATE TRIGGER keep AFTER DELETE ON note FOR EACH ROW ${keep}`]),
      ],
    });
    const { id, host } = scene;
    await scene.manager.create({ id: 'other' });
    for (const [n, each] of [id, 'other'].entries()) {
      await scene.write(each);
      await host.sql(
        `INSERT INTO audit VALUES ('${each}', 'x'); INSERT INTO revision VALUES (${n}, '${each}'); INSERT INTO diff VALUES (${n})`,
      );
    }

    const { registry, sources, provisioner } = scene.app.get(Runtime);
    const [size] = await storageOf(
      sources.all(),
      await storedTenant(registry, id),
      provisioner.ownership,
    );
    expect(size?.tables).toEqual(
      expect.arrayContaining(['audit', 'revision', 'diff'].map((name) => ({ name, rows: 1 }))),
    );

    await scene.manager.remove(id, { drop: true });
    const all = (table: string) => host.sql(`SELECT * FROM ${table}`);
    expect(await Promise.all(['note', 'audit', 'revision', 'diff'].map(all))).toEqual([
      [{ tenantId: 'other', text: 'other' }],
      [{ tenantId: 'other', text: 'x' }],
      [{ id: 1, note: 'other' }],
      [{ revision: 1 }],
    ]);
    await host.sql('DELETE FROM revision');
    await host.sql('DELETE FROM note');
    expect(await all('audit')).toHaveLength(2);
  });

  if (isPostgres) {
    it('fails, and names the table, if rows are left', async () => {
      const scene = await newScene(engine, {
        isolation: 'row',
        ddl: [`CREATE TABLE ledger (${tenant} varchar(64))`],
      });
      await scene.host.sql(`INSERT INTO ledger VALUES ('${scene.id}');
        CREATE POLICY never ON ledger AS RESTRICTIVE FOR DELETE USING (current_setting('tenancy.tenant_id') = '');
        CREATE POLICY shown ON ledger USING (current_setting('tenancy.tenant_id') <> '');
        ALTER TABLE ledger ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`);
      expect(await messageOf(scene.manager.remove(scene.id, { drop: true }))).toMatch(
        /still has rows in ledger/,
      );
    });
  }
});
