import { TenantDataSources } from 'nestjs-typeorm-tenancy';
import { codeOf } from '../support/app';
import { Item, namesIn } from '../support/item';
import { describeEachEngine, describeWith } from '../support/servers';
import { statementLog } from '../support/statement-log';
import { Customer, ENTITIES, Folder, Note, Purchase, Tag } from './entities';
import { fixtures, refusal, SHARED_POOL_ISOLATIONS } from './fixture';

const entities = [Item, ...ENTITIES];

describeEachEngine('row isolation', (engine) => {
  const fixture = fixtures(engine);
  const quoted = (sql: string) => (engine === 'postgres' ? sql : sql.replaceAll('"', '`'));

  it("changes nothing of another tenant's, whatever a statement aims at", async () => {
    const { a, b, start, admin } = await fixture('row');
    const { as, db } = await start({ entities });
    for (const [id, key] of [
      [a, 1],
      [b, 2],
    ] as const) {
      await as(id, async () => {
        await db.manager.save(Item, { name: id });
        const { purchases } = await db.manager.save(Customer, {
          email: 'e',
          purchases: [{ item: id, tags: [{ label: id }] }],
        });
        expect(purchases).toMatchObject([{ id: key, tags: [{ id: key }] }]);
      });
    }
    const tables = ['item', 'customer', 'purchase', 'tag', 'purchase_tags_tag', 'note'];
    const everything = () => Promise.all(tables.map((t) => admin(`SELECT * FROM ${t} ORDER BY 1`)));
    const before = await everything();
    const { id: customer } = await as(b, () =>
      db.manager.findOneByOrFail(Customer, { email: 'e' }),
    );
    const denied =
      /row-level security|another tenant|own tenant|CHECK OPTION|not in the view|denied|doesn't exist|not of type|every tenant/;
    const refused = [
      `INSERT INTO item (name, "tenantId") VALUES ('planted', '${b}')`,
      `UPDATE item SET "tenantId" = '${b}'`,
      `UPDATE purchase SET "customerId" = '${customer}'`,
      `INSERT INTO note (text, "customerId") VALUES ('x', '${customer}')`,
      'INSERT INTO purchase_tags_tag VALUES (1, 2)',
      'INSERT INTO purchase_tags_tag VALUES (2, 1)',
      'UPDATE purchase_tags_tag SET "tagId" = 2',
      'TRUNCATE item',
      ...(engine === 'postgres'
        ? [`INSERT INTO item (id, name) VALUES (2, 'x') ON CONFLICT (id) DO UPDATE SET name = 'x'`]
        : [
            `REPLACE INTO item (id, name) VALUES (2, 'x')`,
            `INSERT INTO item (id, name) VALUES (2, 'x') ON DUPLICATE KEY UPDATE name = 'x'`,
            `INSERT INTO item (id, name) VALUES (2, 'x') ON DUPLICATE KEY UPDATE tenantId = '${a}'`,
            `INSERT IGNORE INTO item (id, name) VALUES (2, 'x') ON DUPLICATE KEY UPDATE tenantId = '${a}'`,
            `SELECT * FROM ${(await admin('SELECT DATABASE() AS name'))[0]!.name as string}.item`,
          ]),
    ];
    await as(a, async () => {
      for (const sql of refused)
        expect([sql, await db.query(quoted(sql)).catch(String)]).toEqual([
          sql,
          expect.stringMatching(denied),
        ]);
      await expect(
        db.manager.upsert(Customer, { id: customer, email: 'x' }, ['id']),
      ).rejects.toThrow(denied);
      await expect(db.manager.save(Customer, { id: customer, email: 'x' })).rejects.toThrow(
        /duplicate/i,
      );
      expect((await db.manager.update(Item, 2, { name: 'x' })).affected).toBe(0);
      expect((await db.manager.delete(Purchase, 2)).affected).toBe(0);
    });
    expect(await everything()).toEqual(before);
  });

  it('lets a row be its own parent', async () => {
    const { a, start } = await fixture('row');
    const { as, db } = await start({ entities });
    await as(a, () =>
      db.query(quoted(`INSERT INTO folder (id, name, "parentId") VALUES (7, 'root', 7)`)),
    );
    expect(await as(a, () => db.manager.count(Folder))).toBe(1);
  });

  it("finds a tenant's rows by the index on the tenant column", async () => {
    const { a, start, admin } = await fixture('row');
    const { as, db } = await start({ entities: [Item] });
    await as(a, () => db.manager.save(Item, { name: a }));
    await admin(
      engine === 'postgres'
        ? `INSERT INTO item ("tenantId", name) SELECT 't' || n % 500, n FROM generate_series(1, 5000) n; ANALYZE item`
        : `INSERT INTO item (tenantId, name) VALUES ${Array.from({ length: 5000 }, (_, n) => `('t${n % 500}', '${n}')`).join()}; ANALYZE TABLE item`,
    );
    await as(a, async () => {
      if (engine === 'postgres') {
        expect(JSON.stringify(await db.query('EXPLAIN SELECT * FROM item'))).toMatch(
          /Index Cond.*tenantId/,
        );
        return;
      }
      // EXPLAIN needs rights on the table itself, so count the rows that the server reads.
      const runner = db.createQueryRunner();
      const reads = async () => {
        const counters: { Value: string }[] = await runner.query(
          "SHOW SESSION STATUS LIKE 'Handler_read%'",
        );
        return counters.reduce((sum, { Value }) => sum + Number(Value), 0);
      };
      const before = await reads();
      await runner.query('SELECT * FROM item');
      const read = (await reads()) - before;
      await runner.release();
      // Reading the counters counts too. A scan would add 5,000.
      expect(read).toBeGreaterThan(0);
      expect(read).toBeLessThan(100);
    });
  });

  describe('reading across tenants', () => {
    it('is off unless configured', async () => {
      const { app } = await (await fixture('row')).start({ entities: [Item] });
      await expect(
        app.get(TenantDataSources).acrossTenants('audit', (m) => m.count(Item)),
      ).rejects.toMatchObject(refusal('TENANT_FORBIDDEN', /reportingUrl/));
    });

    it('sees every row tenant, is logged, cannot write and widens nothing else', async () => {
      const { a, b, start, cluster, database } = await fixture('row');
      const reportingUrl = cluster.primary.url({
        database,
        ...(await cluster.createRole('report')),
      });
      const { app, as, db, logs } = await start({ entities, reportingUrl });
      for (const id of [a, b])
        await as(id, () => db.manager.save(Purchase, { item: id, tags: [{ label: id }] }));
      const sources = app.get(TenantDataSources);
      await as(a, () =>
        sources.acrossTenants('monthly totals', async (manager) => {
          expect(
            await manager.find(Purchase, { relations: { tags: true }, order: { id: 'ASC' } }),
          ).toMatchObject([a, b].map((id) => ({ tenantId: id, tags: [{ label: id }] })));
          expect(await manager.getRepository(Tag).count()).toBe(2);
          expect(await db.manager.find(Tag)).toMatchObject([{ label: a }]);
          await expect(manager.deleteAll(Tag)).rejects.toThrow(/read.only|denied/i);
        }),
      );
      expect(logs).toContainEqual(
        expect.stringContaining(`during work for "${a}": "monthly totals"`),
      );
      expect(await codeOf(() => sources.acrossTenants(' ', (m) => m.count(Tag)))).toBe(
        'TENANT_FORBIDDEN',
      );
    });

    it("refuses a runtime role that has the reporting role's rights", async () => {
      const { start, runtimeUrl } = await fixture('row');
      await expect(start({ entities: [Item], reportingUrl: runtimeUrl })).rejects.toMatchObject(
        refusal('ISOLATION_UNSAFE', /reporting role's rights|past its view/),
      );
    });

    it("refuses a row from a report in another tenant's save", async () => {
      const { a, b, start, cluster, database } = await fixture('row');
      const reportingUrl = cluster.primary.url({
        database,
        ...(await cluster.createRole('report')),
      });
      const { app, as, db } = await start({ entities: [Item], reportingUrl });
      await as(a, () => db.manager.save(Item, { name: a }));
      const rows = await app.get(TenantDataSources).acrossTenants('audit', (m) => m.find(Item));
      expect(await codeOf(() => as(b, () => db.manager.save(rows)))).toBe('TENANT_LOCKED');
    });
  });

  it.each(SHARED_POOL_ISOLATIONS)(
    'keeps all rows, columns and indexes through a second synchronize, under %s isolation',
    async (isolation) => {
      const { a, b, start } = await fixture(isolation);
      const first = await start({ entities, cache: true });
      const load = ({ as, db }: typeof first, id: string) =>
        as(id, () => db.manager.find(Customer, { relations: { purchases: { tags: true } } }));
      for (const id of [a, b])
        await first.as(id, () =>
          first.db.manager.save(Customer, {
            email: id,
            purchases: [{ item: id, state: 'paid', tags: [{ label: id }] }],
          }),
        );
      const before = [await load(first, a), await load(first, b)];
      const { statements, logger } = statementLog();
      const second = await start({ entities, cache: true, logger });
      expect(statements).not.toEqual([]);
      expect(
        statements.filter((sql) =>
          /DROP (COLUMN|TABLE|TYPE|INDEX|FOREIGN|CONSTRAINT|DEFAULT)| CHANGE |ALTER .*SET DEFAULT/.test(
            sql,
          ),
        ),
      ).toEqual([]);
      expect([await load(second, a), await load(second, b)]).toEqual(before);
      await second.as(a, () => second.db.query("INSERT INTO note (text) VALUES ('raw')"));
      expect(await first.as(a, () => first.db.manager.find(Note))).toMatchObject([{ tenantId: a }]);
    },
  );
});

describeWith('postgres', 'one PostgreSQL role that owns the tables and serves tenants', () => {
  const fixture = fixtures('postgres');

  it.each(SHARED_POOL_ISOLATIONS)(
    'is kept apart under %s isolation, boot after boot',
    async (isolation) => {
      const { a, b, start, admin, database, role } = await fixture(isolation);
      await admin(`ALTER DATABASE ${database} OWNER TO ${role.user}`);
      const first = await start({ entities, adminUrl: undefined });
      for (const id of [a, b]) await first.as(id, () => first.db.manager.save(Item, { name: id }));
      const { as, db } = await start({ entities, adminUrl: undefined });
      await as(a, async () => {
        expect(await namesIn(db.getRepository(Item))).toEqual([a]);
        if (isolation === 'row')
          await expect(db.query('TRUNCATE item')).rejects.toThrow(/every tenant/);
        await db.manager.clear(Item);
      });
      expect(await as(b, () => namesIn(db.getRepository(Item)))).toEqual([b]);
    },
  );
});
