import { type Isolation, TenantContext, TenantDataSources } from 'nestjs-typeorm-tenancy';
import { type DataSource, In } from 'typeorm';
import { boot, codeOf, sandbox, type Sandbox, type TestApp } from '../support/app';
import { type CitusSandbox, citusSandbox } from '../support/citus';
import { describeEachEngine, describeWith, type Engine, sharedCluster } from '../support/servers';
import {
  Category,
  Customer,
  ENTITIES,
  Folder,
  Note,
  Purchase,
  PurchasedItem,
  Tag,
} from './entities';

const APPS: [string, Isolation, Isolation[]][] = [
  ['database isolation', 'database', ['database', 'database']],
  ['schema isolation', 'schema', ['schema', 'schema']],
  ['row isolation', 'row', ['row', 'row']],
  ['a mix of all three', 'schema', ['row', 'schema', 'database', 'row']],
];

describeEachEngine('the same entities and queries', (engine) =>
  conformance(engine, APPS, () => sandbox(sharedCluster(engine))),
);

describeWith(['postgres', 'citus'], 'the same entities and queries on Citus', () => {
  let box: CitusSandbox;

  afterAll(() => box?.remove());

  conformance(
    'postgres',
    APPS.slice(1, 2),
    async () => (box = await citusSandbox({ sharding: true })),
  );

  describe('afterwards', () => {
    it("has all of each tenant's tables on one worker", async () => {
      expect(await box.workers()).toEqual([[expect.any(String)], [expect.any(String)]]);
    });
  });
});

function conformance(
  engine: Engine,
  apps: typeof APPS,
  newSandbox: () => Promise<Pick<Sandbox, 'id' | 'source'>>,
): void {
  describe.each(apps)('under %s', (_, isolation, isolations) => {
    let test: TestApp;
    let db: DataSource;
    let ids: string[];
    let a: string;
    let b: string;

    /** One step for every tenant at once. Steps name their data after the tenant. */
    const each = (step: (id: string) => Promise<unknown>) =>
      Promise.all(ids.map((id) => test.as(id, () => step(id))));
    /** InnoDB locks the rows and gaps that a write scans, so row tenants' bulk writes can deadlock. */
    const eachWrites = async (step: (id: string) => Promise<unknown>) => {
      if (engine === 'postgres' || !isolations.includes('row')) return each(step);
      for (const id of ids) await test.as(id, () => step(id));
    };
    const items = async () =>
      (await db.manager.find(Purchase, { order: { item: 'ASC' } })).map(({ item }) => item);

    beforeAll(async () => {
      const box = await newSandbox();
      ids = isolations.map((_, index) => box.id(`T.${index}`));
      [a, b] = ids as [string, string];
      test = await boot({
        tenants: ids.map((id, index) => ({
          id,
          dataSources: { default: { isolation: isolations[index] } },
        })),
        dataSources: {
          default: box.source({ isolation, entities: ENTITIES, cache: true, poolSize: 2 }),
        },
      });
      db = test.db;
      expect(test.logs.filter((line) => /Could not|lacks/.test(line))).toEqual([]);
    });

    afterAll(() => test?.close());

    beforeEach(() =>
      eachWrites(async (id) => {
        for (const entity of [Purchase, Customer, Tag, Category, Folder])
          await db.manager.deleteAll(entity);
        await db.manager.save(Customer, {
          email: 'same@example.com',
          name: id,
          purchases: [1, 2, 3].map((amount) => ({
            item: `${id} ${amount}`,
            amount,
            tags: [{ label: id }],
          })),
        });
      }),
    );

    it('finds, counts and sums only its own rows', () =>
      each(async (id) => {
        const purchases = db.getRepository(Purchase);
        expect(await items()).toEqual([`${id} 1`, `${id} 2`, `${id} 3`]);
        expect(await purchases.count()).toBe(3);
        expect(await purchases.sum('amount')).toBe(6);
        expect(await purchases.findBy([{ amount: 1 }, { amount: In([2]) }])).toHaveLength(2);
        const either = purchases.createQueryBuilder('p').where('p.amount = 1').orWhere('1 = 1');
        expect(await either.getRawMany()).toHaveLength(3);
        expect(await db.manager.find(PurchasedItem)).toHaveLength(3);
      }));

    it('fills the tenant column, for raw SQL too', () =>
      eachWrites(async (id) => {
        await db.query("INSERT INTO tag (label) VALUES ('raw')");
        await db.manager.insert(Tag, { label: 'builder' });
        await db
          .createQueryBuilder()
          .insert()
          .into(Tag)
          .values({ label: 'quiet' })
          .callListeners(false)
          .execute();
        expect((await db.manager.find(Tag)).map(({ tenantId }) => tenantId)).toEqual(
          Array(6).fill(id),
        );
      }));

    it('refuses to set or change the tenant column', async () => {
      await test.as(a, async () => {
        const tag = await db.manager.findOneByOrFail(Tag, { label: a });
        expect(await codeOf(() => db.manager.save(Tag, { label: 'x', tenantId: b }))).toBe(
          'TENANT_LOCKED',
        );
        expect(await codeOf(() => db.manager.update(Tag, tag.id, { tenantId: b }))).toBe(
          'TENANT_LOCKED',
        );
        expect(await codeOf(() => db.manager.save(Object.assign(tag, { tenantId: b })))).toBe(
          'TENANT_LOCKED',
        );
      });
      await each(async () => expect(await db.manager.count(Tag)).toBe(3));
    });

    it.each(['join', 'query'] as const)('loads relations by %s', (relationLoadStrategy) =>
      each(async (id) => {
        const found = await db.manager.find(Customer, {
          relations: { purchases: { tags: true } },
          relationLoadStrategy,
        });
        expect(found.map(({ name }) => name)).toEqual([id]);
        expect(found[0]!.purchases.flatMap(({ tags }) => tags.map(({ label }) => label))).toEqual([
          id,
          id,
          id,
        ]);
      }),
    );

    it('pages through a join, and scopes a subquery', () =>
      each(async (id) => {
        const [page, total] = await db.manager.findAndCount(Purchase, {
          relations: { tags: true },
          order: { amount: 'ASC' },
          skip: 1,
          take: 1,
        });
        expect([page.map(({ item }) => item), total]).toEqual([[`${id} 2`], 3]);
        const { n } = await db
          .createQueryBuilder()
          .select('COUNT(*)', 'n')
          .from((q) => q.from(Tag, 't').select('t.id'), 's')
          .getRawOne();
        expect(Number(n)).toBe(3);
      }));

    it('upserts on a key that every tenant has', async () => {
      await eachWrites((id) =>
        db.manager.upsert(Customer, { email: 'same@example.com', name: `new ${id}` }, [
          'tenantId',
          'email',
        ]),
      );
      await each(async (id) =>
        expect((await db.manager.find(Customer)).map(({ name }) => name)).toEqual([`new ${id}`]),
      );
    });

    it('changes many-to-many links, and scopes the junction table', async () => {
      await test.as(a, async () => {
        const [purchase] = await db.manager.find(Purchase, { relations: { tags: true } });
        await db.manager.save(Object.assign(purchase!, { tags: [] }));
      });
      await each(async (id) =>
        expect(await db.query('SELECT * FROM purchase_tags_tag')).toHaveLength(id === a ? 2 : 3),
      );
    });

    it.each([Category, Folder])('builds, moves and reads a tree of %p', (entity) =>
      eachWrites(async (id) => {
        const tree = db.getTreeRepository<Category>(entity);
        const root = await tree.save(tree.create({ name: id }));
        const branch = await tree.save(tree.create({ name: 'branch', parent: root }));
        const leaf = await tree.save(tree.create({ name: 'leaf', parent: branch }));
        expect(await tree.findTrees()).toMatchObject([
          { name: id, children: [{ children: [{ name: 'leaf' }] }] },
        ]);
        await tree.save(Object.assign(leaf, { parent: root }));
        expect([await tree.countDescendants(root), await tree.countDescendants(branch)]).toEqual([
          3, 1,
        ]);
      }),
    );

    it('soft-deletes, restores and removes with cascades', async () => {
      await test.as(a, () => db.manager.softDelete(Purchase, { amount: 1 }));
      await each(async (id) => expect(await items()).toHaveLength(id === a ? 2 : 3));
      await test.as(b, () => db.manager.restore(Purchase, { amount: 1 }));
      await test.as(b, async () => db.manager.remove(await db.manager.find(Customer)));
      expect(await test.as(a, items)).toEqual([`${a} 2`, `${a} 3`]);
      expect(await test.as(b, items)).toEqual([]);
    });

    it("leaves others' rows alone in bulk updates, deletes and clear()", async () => {
      await eachWrites(async (id) => db.manager.insert(Note, { text: id }));
      await test.as(a, async () => {
        expect((await db.manager.updateAll(Purchase, { amount: 0 })).affected).toBe(3);
        await db.query('DELETE FROM purchase_tags_tag');
        await db.query('DELETE FROM tag');
        await db.manager.clear(Note);
        expect(await db.manager.count(Note)).toBe(0);
      });
      await test.as(b, async () => {
        expect(await db.manager.sum(Purchase, 'amount')).toBe(6);
        expect(await db.query('SELECT * FROM purchase_tags_tag')).toHaveLength(3);
        expect(await db.manager.countBy(Note, { text: b })).toBe(1);
      });
    });

    it('streams its own rows, wherever the stream is read', async () => {
      const stream = await test.as(a, () =>
        db.getRepository(Purchase).createQueryBuilder('p').stream(),
      );
      const rows = await test.as(b, () => stream.toArray());
      expect(rows.map((row) => row.p_item).sort()).toEqual([`${a} 1`, `${a} 2`, `${a} 3`]);
    });

    it("runs a stream's listeners as its tenant", () =>
      each(async (id) => {
        const stream = await db.getRepository(Tag).createQueryBuilder().stream();
        const seen: unknown[] = [];
        stream.on('data', () => seen.push(test.app.get(TenantContext).get()?.id));
        await new Promise<void>((resolve) => stream.on('close', resolve));
        expect(seen).toEqual([id, id, id]);
      }));

    it('frees the connection of a stream that is left half read, or fails', () =>
      test.as(a, async () => {
        for (let round = 0; round < 3; round++) {
          for await (const row of await db.getRepository(Tag).createQueryBuilder().stream())
            if (row) break;
          const broken = await db
            .getRepository(Tag)
            .createQueryBuilder()
            .where('nonsense')
            .stream();
          await expect(broken.toArray()).rejects.toThrow(/nonsense/);
        }
        expect(await items()).toHaveLength(3);
      }));

    it('keeps a query builder and a pinned DataSource with their tenant', async () => {
      const builder = await test.as(a, () => db.getRepository(Customer).createQueryBuilder());
      const pinned = await test.app.get(TenantDataSources).get(a);
      expect((await test.as(b, () => builder.getOneOrFail())).name).toBe(a);
      expect(await test.as(b, () => pinned.manager.find(Customer))).toMatchObject([{ name: a }]);
      expect(await pinned.manager.find(Customer)).toMatchObject([{ name: a }]);
    });

    it.each([[60_000], [{ id: 'names', milliseconds: 60_000 }]])(
      'keys the query cache %j by tenant',
      async (cache) => {
        const cachedName = async () => (await db.manager.find(Customer, { cache }))[0]!.name;
        await eachWrites(() => db.queryResultCache!.clear());
        for (const id of ids) expect(await test.as(id, cachedName)).toBe(id);
        await eachWrites(() => db.manager.updateAll(Customer, { name: 'changed' }));
        await test.as(a, () =>
          typeof cache === 'object'
            ? db.queryResultCache!.remove([cache.id])
            : db.queryResultCache!.clear(),
        );
        await eachWrites(async (id) => expect(await cachedName()).toBe(id === a ? 'changed' : id));
        await each(async () =>
          expect(
            await db.query(
              `SELECT * FROM ${db.driver.escape('query-result-cache')} WHERE result LIKE '[%'`,
            ),
          ).toHaveLength(1),
        );
      },
    );

    it("refuses another tenant's entity in save, remove and a relation", async () => {
      const customer = await test.as(a, () => db.manager.findOneByOrFail(Customer, { name: a }));
      await test.as(b, async () => {
        for (const misuse of [
          () => db.manager.save(customer),
          () => db.manager.remove(customer),
          () => db.getRepository(Customer).insert(customer),
          () => db.manager.save(Note, { text: 'x', customer }),
          () => db.manager.insert(Note, { text: 'x', customer }),
          () => db.manager.updateAll(Note, { customer }),
          () => customer.notes,
        ]) {
          expect(await codeOf(misuse)).toBe('TENANT_LOCKED');
        }
      });
    });

    it('follows a lazy relation in the tenant that the entity came from', async () => {
      const customer = await test.as(a, async () => {
        const own = await db.manager.findOneByOrFail(Customer, { name: a });
        await db.manager.save(Note, { text: 'hello', customer: own });
        return db.manager.findOneByOrFail(Customer, { name: a });
      });
      expect(await customer.notes).toMatchObject([{ text: 'hello' }]);
    });

    it("cannot refer to another tenant's row by its id", async () => {
      const { id } = await test.as(b, () => db.manager.findOneByOrFail(Customer, { name: b }));
      await expect(
        test.as(a, () => db.manager.insert(Note, { text: 'x', customer: { id } })),
      ).rejects.toThrow(/foreign key|own tenant/);
    });

    it('refuses all work with no tenant', async () => {
      const tags = db.getRepository(Tag);
      for (const work of [
        () => tags.find(),
        () => tags.updateAll({ label: 'x' }),
        () => tags.deleteAll(),
        () => tags.save({ label: 'x' }),
        () => db.query('SELECT 1 FROM tag'),
      ]) {
        expect(await codeOf(work)).toBe('TENANT_REQUIRED');
      }
    });

    it('refuses writes in a read-only context, with no replica', () =>
      test.as(a, () =>
        test.app.get(TenantDataSources).use('replica', async () => {
          const writes = [
            () => db.manager.save(Tag, { label: 'x' }),
            () => db.query("UPDATE tag SET label = 'x'"),
          ];
          if (engine === 'postgres')
            writes.push(() =>
              db.query('WITH gone AS (DELETE FROM tag RETURNING 1) SELECT * FROM gone'),
            );
          for (const write of writes) expect(await codeOf(write)).toBe('READ_ONLY_VIOLATION');
          expect(await db.manager.countBy(Tag, { label: a })).toBe(3);
        }),
      ));

    it("hands no session state of one tenant's raw SQL to the next", async () => {
      await test.as(a, () =>
        Promise.all(
          [1, 2].map(() => db.query('CREATE TEMPORARY TABLE leftover (secret int)')),
        ).catch(() => undefined),
      );
      for (let round = 0; round < 3; round++)
        await expect(test.as(b, () => db.query('SELECT * FROM leftover'))).rejects.toThrow(
          /leftover/,
        );
    });
  });
}
