import { randomUUID } from 'node:crypto';
import { TenantColumn } from 'nestjs-typeorm-tenancy';
import {
  ChildEntity,
  Column,
  type ColumnOptions,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  TableInheritance,
  Tree,
  TreeChildren,
  TreeParent,
} from 'typeorm';
import { codeOf, ISOLATIONS } from '../support/app';
import { describeEachEngine } from '../support/servers';
import { fixtures, refusal, SHARED_POOL_ISOLATIONS } from './fixture';

/** Decorators as they would be written, top first. */
function entityWith(name: string, ...decorators: PropertyDecorator[]) {
  @Entity(name)
  class Thing {
    @PrimaryColumn() code: string;
    @Column({ default: '' }) label: string;
    owner: string | number;
  }
  for (const decorate of decorators.reverse()) decorate(Thing.prototype, 'owner');
  return Object.defineProperty(Thing, 'name', { value: name });
}

const TYPES: [type: ColumnOptions['type'], ids: string[], notCanonical: string[]][] = [
  ['varchar', ['Acme', 'acme.2'], ['x'.repeat(41)]],
  [
    'uuid',
    [randomUUID(), randomUUID()],
    ['acme', randomUUID().replaceAll('-', ''), 'AAAAAAAA-AAAA-4AAA-8AAA-AAAAAAAAAAAA'],
  ],
  ['int', ['7', '0'], ['007', '7.0', '1e3', '-0', '2147483648']],
  ['bigint', ['9007199254740992', '9007199254740993'], ['9223372036854775808']],
];

describeEachEngine('@TenantColumn()', (engine) => {
  const fixture = fixtures(engine);

  describe.each(TYPES)('of type %s', (type, ids, notCanonical) => {
    const column = {
      type,
      name: 'owner_id',
      ...(type === 'varchar' && { length: 40 }),
    } as ColumnOptions & { nullable?: false };
    const entities = [
      entityWith('alone', TenantColumn(column)),
      entityWith('above', TenantColumn(), Column(column)),
      entityWith('below', Column(column), TenantColumn()),
      entityWith('key_above', TenantColumn(), PrimaryColumn(column)),
      entityWith('key_below', PrimaryColumn(column), TenantColumn()),
    ];
    const tenants = ids.map((id) => ({ id }));

    it('is filled and scopes rows, alone or stacked in either order, boot after boot', async () => {
      const { start } = await fixture('row');
      const first = await start({ entities }, { tenants });
      for (const entity of entities) {
        const { columns, primaryColumns, tableName } = first.db.getMetadata(entity);
        const isKey = tableName.startsWith('key');
        expect(columns.map(({ databaseName }) => databaseName).sort()).toEqual([
          'code',
          'label',
          'owner_id',
        ]);
        expect(primaryColumns).toHaveLength(isKey ? 2 : 1);
        for (const id of ids) {
          const code = isKey ? 'same' : id;
          await first.as(id, async () => {
            await first.db.manager.save(entity, { code });
            await first.db.manager.save(entity, { code, label: id });
            await first.db.query(
              `INSERT INTO ${tableName} (code, label) VALUES ('raw ${id}', '${id}')`,
            );
          });
        }
      }
      const { as, db } = await start({ entities }, { tenants });
      for (const entity of entities) {
        for (const id of ids) {
          const own = { label: id, owner: type === 'int' ? Number(id) : id };
          expect(await as(id, () => db.manager.find(entity))).toMatchObject([own, own]);
        }
      }
    });

    it.each(notCanonical)(
      "refuses the row tenant %s, which is not the type's own text",
      async (id) => {
        const { start } = await fixture('row');
        await expect(start({ entities }, { tenants: [{ id }] })).rejects.toMatchObject(
          refusal('TENANT_INVALID', /its id must be.*alone.owner/),
        );
      },
    );

    it('denies a session with no tenant alike, new or used, with no cast error', async () => {
      const { start, cluster, database, role } = await fixture('row');
      const { as, db } = await start({ entities }, { tenants });
      for (const id of ids) await as(id, () => db.manager.save(entities[0]!, { code: id }));
      const [login, use] =
        engine === 'postgres'
          ? [database, `BEGIN; SET LOCAL tenancy.tenant_id = '${ids[0]}'; COMMIT;`]
          : [
              `${database}_rows`,
              `SET @tenancy_tenant_id = '${ids[0]}'; SET @tenancy_tenant_id = NULL;`,
            ];
      const ask = (sql: string) =>
        cluster.primary.query(sql, undefined, { database: login, ...role });
      for (const before of ['', use]) {
        expect(await ask(`${before} SELECT * FROM alone`)).toEqual([]);
        await expect(ask(`${before} INSERT INTO alone (code) VALUES ('x')`)).rejects.toThrow(
          /row-level security|CHECK OPTION/,
        );
      }
    });
  });

  it('accepts any id for a tenant with a schema of its own', async () => {
    const { a, start } = await fixture('schema');
    const entity = entityWith('numbered', TenantColumn({ type: 'int' }));
    const { as, db } = await start({ entities: [entity] });
    await as(a, () => db.manager.save(entity, { code: 'x' }));
    expect(await as(a, () => db.manager.find(entity))).toMatchObject([{ code: 'x', owner: 0 }]);
  });

  it('refuses at boot an unmarked entity, and a type that holds no id', async () => {
    const { start } = await fixture('row');
    await expect(start({ entities: [entityWith('Unmarked')] })).rejects.toMatchObject(
      refusal('ISOLATION_UNSAFE', /Unmarked has neither/),
    );
    await expect(
      start({ entities: [entityWith('Dated', TenantColumn({ type: 'date' }))] }),
    ).rejects.toMatchObject(refusal('ISOLATION_UNSAFE', /Dated.owner .* type date/));
  });

  @Entity()
  @TableInheritance({ column: { type: 'varchar', name: 'kind' } })
  class Animal {
    @PrimaryGeneratedColumn() id: number;
    @TenantColumn() tenantId: string;
    @Column() name: string;
  }
  @ChildEntity()
  class Cat extends Animal {}
  @ChildEntity()
  class Dog extends Animal {
    @ManyToOne(() => Cat) chases: Cat;
    @ManyToMany(() => Cat) @JoinTable() friends: Cat[];
  }

  it.each(SHARED_POOL_ISOLATIONS)(
    'covers single-table inheritance under %s isolation',
    async (isolation) => {
      const { a, b, start } = await fixture(isolation);
      const { as, db } = await start({ entities: [Animal, Cat, Dog] });
      for (const name of [a, b]) {
        await as(name, async () => {
          const cat = await db.manager.save(db.manager.create(Cat, { name }));
          await db.manager.save(db.manager.create(Dog, { name, chases: cat, friends: [cat] }));
          const own = { name, tenantId: name };
          expect(await db.manager.find(Animal)).toMatchObject([own, own]);
          expect(
            await db.manager.find(Dog, { relations: { chases: true, friends: true } }),
          ).toMatchObject([{ chases: own, friends: [own] }]);
        });
      }
      const cat = await as(a, () => db.manager.findOneByOrFail(Animal, { id: 1 }));
      expect(await codeOf(() => as(b, () => db.manager.save(cat)))).toBe('TENANT_LOCKED');
      if (isolation === 'row')
        await expect(
          as(b, () => db.manager.insert(Dog, { name: 'x', chases: { id: cat.id } })),
        ).rejects.toThrow(/own tenant/);
    },
  );

  @Entity()
  @Tree('nested-set')
  class Unit {
    @PrimaryGeneratedColumn() id: number;
    @TenantColumn() tenantId: string;
    @Column() name: string;
    @TreeParent() parent: Unit;
    @TreeChildren() children: Unit[];
  }

  it.each(ISOLATIONS)(
    'gives each tenant a nested set of its own under %s isolation',
    async (isolation) => {
      const { a, b, start } = await fixture(isolation);
      const { as, db } = await start({ entities: [Unit] });
      const tree = db.getTreeRepository(Unit);
      for (const name of [a, b]) {
        await as(name, async () => {
          const root = await tree.save(tree.create({ name }));
          const branch = await tree.save(tree.create({ name: 'branch', parent: root }));
          await tree.save(tree.create({ name: 'leaf', parent: branch }));
        });
      }
      await as(b, async () => tree.remove(await tree.findOneByOrFail({ name: 'leaf' })));
      expect(await as(a, () => tree.findTrees())).toMatchObject([
        { name: a, children: [{ children: [{ name: 'leaf' }] }] },
      ]);
      expect(await as(b, () => tree.findTrees())).toMatchObject([
        { name: b, children: [{ children: [] }] },
      ]);
    },
  );
});
