import { SharedEntity, TenantColumn, TenantMigrator } from 'nestjs-typeorm-tenancy';
import { Column, Entity, JoinTable, ManyToMany, PrimaryGeneratedColumn } from 'typeorm';
import { boot, type TestApp } from '../support/app';
import { Item, namesIn } from '../support/item';
import { describeEachEngine, describeWith } from '../support/servers';
import { Country, Office } from './entities';
import { fixtures, refusal, SHARED_POOL_ISOLATIONS } from './fixture';

abstract class Owned {
  @PrimaryGeneratedColumn('uuid') id: string;
  @TenantColumn() tenantId: string;
}

describeWith('postgres', 'PostgreSQL schemas', () => {
  const fixture = fixtures('postgres');

  @Entity()
  class Account extends Owned {
    @Column('citext') email: string;
    @Column('hstore', { hstoreType: 'object' }) labels: Record<string, string>;
    @Column({ type: 'enum', enum: ['free', 'paid'], array: true }) plans: string[];
  }
  const account = (id: string) => ({ email: `${id}@Example.com`, labels: { id }, plans: ['paid'] });

  async function expectAccountsToWork({ as, db }: TestApp, ids: string[]) {
    for (const id of ids) {
      await as(id, async () => {
        await db.manager.upsert(Account, account(id), ['id']);
        const found = await db.manager.findOneBy(Account, { email: `${id}@EXAMPLE.COM` });
        expect(found).toMatchObject({
          ...account(id),
          id: expect.stringMatching(/^[\da-f-]{36}$/),
        });
      });
    }
  }

  it.each(SHARED_POOL_ISOLATIONS)(
    'has uuid keys, enums and extensions under %s isolation',
    async (isolation) => {
      const { a, b, start } = await fixture(isolation, 'schema');
      await expectAccountsToWork(await start({ entities: [Account] }), [a, b]);
      const again = await start({ entities: [Account] });
      expect(await again.as(b, () => again.db.manager.find(Account))).toMatchObject([account(b)]);
    },
  );

  it('uses extensions that are in public already, under row isolation', async () => {
    const { a, b, start, admin } = await fixture('row');
    await admin('CREATE EXTENSION citext; CREATE EXTENSION "uuid-ossp"');
    await expectAccountsToWork(await start({ entities: [Account] }), [a, b]);
  });

  it("uses extensions that are off a schema tenant's path, and leaves them there", async () => {
    const { a, b, start, admin } = await fixture('schema');
    await admin('CREATE EXTENSION citext; CREATE EXTENSION "uuid-ossp"');
    const first = await start({ entities: [Account] });
    await expectAccountsToWork(first, [a, b]);
    expect(await first.app.get(TenantMigrator).diff()).toEqual({ up: [], down: [] });
    expect(
      await admin("SELECT extname FROM pg_extension WHERE extnamespace = 'public'::regnamespace"),
    ).toHaveLength(2);
  });

  it("keeps public off a schema tenant's path", async () => {
    const { a, start, admin } = await fixture('schema');
    await admin('CREATE TABLE stray (n int); GRANT SELECT ON stray TO PUBLIC');
    const { as, db } = await start({ entities: [Item] });
    await expect(as(a, () => db.query('SELECT * FROM stray'))).rejects.toThrow(/does not exist/);
  });

  it("puts row tenants and shared tables in the source's schema", async () => {
    @Entity({ schema: 'shop' })
    class Basket extends Owned {}
    const { a, b, start, admin } = await fixture('row', 'schema');
    const entities = [Country, Office];
    const { as, db } = await start({ entities, schema: 'shop' });
    await as(a, () => db.manager.save(Country, { code: 'fr', name: 'France' }));
    for (const city of [a, b]) {
      await as(city, () => db.manager.save(Office, { city, country: { code: 'fr' } }));
      expect(
        await as(city, () => db.manager.find(Office, { relations: { country: true } })),
      ).toMatchObject([{ city, country: { name: 'France' } }]);
    }
    expect(await admin('SELECT city FROM shop.office')).toEqual([{ city: a }]);
    expect(await admin("SELECT * FROM pg_tables WHERE schemaname = 'public'")).toEqual([]);

    const rows = await start(
      { entities: [...entities, Basket], schema: 'shop' },
      { tenants: [{ id: 'x' }, { id: 'y' }] },
    );
    for (const id of ['x', 'y']) await rows.as(id, () => rows.db.manager.save(Basket, {}));
    expect(await rows.as('y', () => rows.db.manager.find(Basket))).toMatchObject([
      { tenantId: 'y' },
    ]);
  });

  it.each(SHARED_POOL_ISOLATIONS)(
    'lets a shared entity name its schema under %s isolation',
    async (isolation) => {
      @Entity({ schema: 'reference' })
      @SharedEntity()
      class Currency {
        @PrimaryGeneratedColumn() id: number;
      }
      const { a, b, start, admin } = await fixture(isolation);
      await admin('CREATE SCHEMA reference');
      const { as, db } = await start({ entities: [Item, Currency] });
      await as(a, () => db.manager.save(Currency, {}));
      expect(await as(b, () => db.manager.count(Currency))).toBe(1);
      expect(await admin('SELECT * FROM reference.currency')).toEqual([{ id: 1 }]);
    },
  );
});

describeEachEngine("a tenant's table", (engine) => {
  const fixture = fixtures(engine);
  const elsewhere = engine === 'postgres' ? { schema: 'elsewhere' } : { database: 'elsewhere' };

  @Entity(elsewhere)
  class Pinned extends Owned {}
  @Entity()
  class Linked extends Owned {
    @ManyToMany(() => Item) @JoinTable({ name: 'links', ...elsewhere }) items: Item[];
  }

  it.each(SHARED_POOL_ISOLATIONS)(
    'cannot name its own schema or database under %s isolation, nor can a junction',
    async (isolation) => {
      const { start } = await fixture(isolation);
      await expect(start({ entities: [Pinned] })).rejects.toMatchObject(
        refusal('ISOLATION_UNSAFE', /Pinned names/),
      );
      await expect(start({ entities: [Item, Linked] })).rejects.toMatchObject(
        refusal('ISOLATION_UNSAFE', /links names/),
      );
    },
  );

  it('is in a schema named after the id, with "~" for a dot', async () => {
    const f = await fixture('schema');
    const ids = [f.id('A.b'), f.id('a_b'), f.id('a-b')];
    const { as, db } = await f.start({ entities: [Item] }, { tenants: ids.map((id) => ({ id })) });
    for (const id of ids) await as(id, () => db.manager.save(Item, { name: id }));
    for (const id of ids) expect(await as(id, () => namesIn(db.getRepository(Item)))).toEqual([id]);
    expect(
      await f.admin(`SELECT name FROM ${db.driver.escape(`tenant_${f.id('a~b')}`)}.item`),
    ).toEqual([{ name: ids[0] }]);
  });
});

describeWith('sqlite', 'an isolation that the engine cannot enforce', () => {
  const sqlite = { type: 'better-sqlite3' as const, database: ':memory:', entities: [Item] };

  it.each(SHARED_POOL_ISOLATIONS)(
    'is refused at boot: %s, for the source or one tenant',
    async (isolation) => {
      const message = /better-sqlite3 cannot enforce. Use "database"/;
      await expect(
        boot({ tenants: [], dataSources: { default: { ...sqlite, isolation } } }),
      ).rejects.toMatchObject(refusal('OPTIONS_INVALID', message));
      await expect(
        boot({
          tenants: [{ id: 'a', dataSources: { default: { isolation } } }],
          dataSources: { default: { ...sqlite, isolation: 'database' } },
        }),
      ).rejects.toMatchObject(refusal('TENANT_INVALID', message));
    },
  );
});
