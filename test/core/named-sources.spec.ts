import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Injectable } from '@nestjs/common';
import { InjectRepository, TypeOrmModule } from '@nestjs/typeorm';
import {
  type TenancyDataSourceOptions,
  TenantDataSources,
  UseDataSource,
} from 'nestjs-typeorm-tenancy';
import { Repository } from 'typeorm';
import { boot, codeOf, sandbox, type TestApp } from '../support/app';
import { gate, Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeWith, sharedCluster, waitFor } from '../support/servers';

@Injectable()
class Copier {
  constructor(
    @InjectRepository(Item) readonly items: Repository<Item>,
    @InjectRepository(Item, 'archive') readonly archived: Repository<Item>,
  ) {}

  async copyAll() {
    for (let skip = 0; ; skip += 2) {
      const [first, second] = await this.items.find({ order: { name: 'ASC' }, skip, take: 2 });
      if (!first) return;
      await this.store(first.name, second?.name);
    }
  }

  @UseDataSource('archive')
  async store(first: string, second?: string) {
    await this.items.save({ name: first });
    if (second) await this.items.query('CALL add_item(?)', [second]);
  }
}

describeWith(['postgres', 'mariadb'], 'named sources', () => {
  let test: TestApp;
  let copier: Copier;
  let sources: TenantDataSources;
  let a: string;
  let b: string;

  const spare = async (): Promise<TenancyDataSourceOptions> =>
    (await sandbox(sharedCluster('postgres'))).source();

  beforeAll(async () => {
    const [box, maria] = [
      await sandbox(sharedCluster('postgres')),
      await sandbox(sharedCluster('mariadb')),
    ];
    [a, b] = [box.id('a'), box.id('b')];
    const { primary } = sharedCluster('mariadb');
    const jdbc = `jdbc:mysql://127.0.0.1:${primary.port}/${maria.database}?useSSL=false&serverTimezone=UTC&user=${maria.role.user}&password=${maria.role.password}`;
    test = await boot(
      {
        tenants: [{ id: a }, { id: b }],
        dataSources: {
          default: box.source({ isolation: 'schema', entities: [Item] }),
          archive: maria.source({ url: jdbc }),
          ledger: maria.source({ isolation: 'database' }),
        },
      },
      {
        imports: [TypeOrmModule.forFeature([Item]), TypeOrmModule.forFeature([Item], 'archive')],
        providers: [Copier],
      },
    );
    await primary.query(
      'CREATE PROCEDURE add_item(text varchar(99)) INSERT INTO item (name) VALUES (text)',
      [],
      { database: maria.database },
    );
    copier = test.app.get(Copier);
    sources = test.app.get(TenantDataSources);
  });

  afterAll(() => test?.close());

  it('page through PostgreSQL and write to MariaDB, by one repository and a procedure', async () => {
    await test.as(a, async () => {
      await copier.items.save(['p', 'q', 'r'].map((name) => ({ name })));
      await copier.copyAll();
    });
    expect(await namesIn(copier.archived)).toEqual(['p', 'q', 'r']);
  });

  it('keep a per-tenant source in <source>_<id>, and a fixed repository on its own source', async () => {
    for (const id of [a, b]) {
      await test.as(id, () =>
        sources.use('ledger', async () => {
          await copier.items.save({ name: id });
          expect(await namesIn(copier.archived)).toEqual(['p', 'q', 'r']);
          expect(await sources.use('default', () => copier.items.count())).toBe(id === a ? 3 : 0);
        }),
      );
      expect(
        await sharedCluster('mariadb').primary.query('SELECT name FROM item', [], {
          database: `ledger_${id}`,
        }),
      ).toEqual([{ name: id }]);
      expect(await namesIn((await sources.get(id, 'ledger')).getRepository(Item))).toEqual([id]);
    }
    expect(await codeOf(() => sources.use('ledger', () => copier.items.find()))).toBe(
      'TENANT_REQUIRED',
    );
    expect(await codeOf(() => sources.use('nowhere', () => 1))).toBe('DATA_SOURCE_UNKNOWN');
  });

  it('are added at run time, for every tenant, and only once', async () => {
    const options = { ...(await spare()), isolation: 'schema' } as const;
    await sources.add('late', options);
    for (const id of [a, b])
      await test.as(id, () => sources.use('late', () => copier.items.save({ name: id })));
    expect(await test.as(b, () => sources.use('late', () => namesIn(copier.items)))).toEqual([b]);
    await expect(sources.add('late', options)).rejects.toThrow('exists already');
    await expect(sources.add('primary', options)).rejects.toThrow('reserved name');
  });

  it('let running work finish when they are removed, and then close', async () => {
    const options = await spare();
    await sources.add('going', options);
    const [started, removed] = [gate(), gate()];
    const running = sources.use('going', async () => {
      await within.required(async () => {
        await copier.items.save({ name: 'before' });
        started.open();
        await removed.opened;
        await copier.items.save({ name: 'after' });
      });
      return namesIn(copier.items);
    });
    await started.opened;
    await sources.remove('going');
    expect(await codeOf(() => sources.use('going', () => copier.items.find()))).toBe(
      'DATA_SOURCE_UNKNOWN',
    );
    removed.open();
    expect(await running).toEqual(['after', 'before']);
    await waitFor('its connections to close', () =>
      sources.stats().pools.every((pool) => pool.source !== 'going' || pool.open === 0),
    );
    await sources.add('going', options);
    expect(await sources.use('going', () => copier.items.count())).toBe(2);
  });

  it('fall back to the default only when lenient, with a warning, and never for a tenant', async () => {
    const lenient = await boot({
      lenient: true,
      tenants: [{ id: a }],
      dataSources: { default: { ...(await spare()), isolation: 'schema', entities: [Item] } },
    });
    try {
      const save = () =>
        lenient.app
          .get(TenantDataSources)
          .use('typo', () => within.required(() => lenient.db.manager.save(Item, { name: 'x' })));
      await lenient.as(a, save);
      expect(await lenient.as(a, () => lenient.db.manager.count(Item))).toBe(1);
      expect(lenient.logs.filter((line) => line.includes('"typo"'))).toHaveLength(1);
      expect([await codeOf(save), await codeOf(() => lenient.as('nobody', save))]).toEqual([
        'TENANT_REQUIRED',
        'TENANT_UNKNOWN',
      ]);
    } finally {
      await lenient.close();
    }
  });
});

describeWith('sqlite', 'a driver on the generic path', () => {
  const folder = mkdtempSync(join(tmpdir(), 'tenancy-sqlite-'));
  afterAll(() => rmSync(folder, { recursive: true }));

  it.each([join(folder, 'app.sqlite'), ':memory:'])(
    'has a database per tenant, transactions and read-only work',
    async (database) => {
      const source = {
        type: 'better-sqlite3',
        database,
        entities: [Item],
        synchronize: true,
      } as const;
      const test = await boot({
        tenants: [{ id: 'a' }, { id: 'b' }],
        dataSources: { default: { ...source, isolation: 'database' }, shared: source },
      });
      const items = test.db.getRepository(Item);
      try {
        await Promise.all(
          ['a', 'b'].map((id) =>
            test.as(id, () =>
              Promise.all(
                [1, 2].map((n) =>
                  within.required(async () => {
                    await items.save({ name: `${id}${n}` });
                    await within
                      .nested(() => items.save({ name: `${id}${n}` }))
                      .catch(() => undefined);
                    expect(await codeOf(() => within.readOnly(() => items.deleteAll()))).toBe(
                      'READ_ONLY_VIOLATION',
                    );
                  }),
                ),
              ),
            ),
          ),
        );
        await test.as('a', async () => {
          await expect(
            within.required(async () => {
              await items.save({ name: 'lost' });
              throw new Error('undo');
            }),
          ).rejects.toThrow('undo');
          expect(await codeOf(() => within.readOnly(() => items.save({ name: 'x' })))).toBe(
            'READ_ONLY_VIOLATION',
          );
          expect(await within.readOnly(() => namesIn(items))).toEqual(['a1', 'a2']);
          await test.app.get(TenantDataSources).use('shared', () => items.save({ name: 'all' }));
        });
        expect(await test.as('b', () => namesIn(items))).toEqual(['b1', 'b2']);
        expect(await test.app.get(TenantDataSources).use('shared', () => namesIn(items))).toEqual([
          'all',
        ]);
      } finally {
        await test.close();
      }
      expect(readdirSync(folder).sort()).toEqual([
        'app.sqlite',
        'tenant_a.sqlite',
        'tenant_b.sqlite',
      ]);
    },
  );
});
