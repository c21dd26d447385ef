import { type Isolation, SharedEntity, TenantColumn, TenantMigrator } from 'nestjs-typeorm-tenancy';
import {
  ChildEntity,
  Column,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  PrimaryGeneratedColumn,
  type QueryRunner,
  TableInheritance,
} from 'typeorm';
import { Item } from '../support/item';
import { describeEachEngine } from '../support/servers';
import { Country, Office } from './entities';
import { fixtures, refusal } from './fixture';

abstract class Keyed {
  @PrimaryGeneratedColumn() id: number;
}

@Entity()
@SharedEntity()
class Union extends Keyed {
  @Column({ type: 'enum', enum: ['trade', 'customs'] }) kind: string;
  @ManyToMany(() => Country) @JoinTable() members: Country[];
}

@Entity()
class Campaign extends Keyed {
  @TenantColumn() tenantId: string;
  @ManyToMany(() => Country) @JoinTable() markets: Country[];
}

const MIXES: [Isolation, Isolation][] = [
  ['schema', 'schema'],
  ['row', 'row'],
  ['schema', 'row'],
  ['row', 'schema'],
];

describeEachEngine('@SharedEntity()', (engine) => {
  const fixture = fixtures(engine);

  describe.each(MIXES)('with a %s tenant and a %s tenant', (ofA, ofB) => {
    it('is one table that each joins to its own rows, boot after boot', async () => {
      const { a, b, start } = await fixture(ofA, ofB);
      const entities = [Country, Office, Union, Campaign];
      const first = await start({ entities });
      const [fr, de] = await first.as(a, () =>
        first.db.manager.save(Country, [
          { code: 'fr', name: 'France' },
          { code: 'de', name: 'Germany' },
        ]),
      );
      await first.as(b, () => first.db.manager.save(Union, { kind: 'trade', members: [fr!, de!] }));
      const places = [
        [a, fr!],
        [b, de!],
      ] as const;
      for (const [id, country] of places) {
        await first.as(id, async () => {
          await first.db.manager.save(Office, { city: id, country });
          await first.db.manager.save(Campaign, { markets: [country] });
        });
      }
      const { as, db, logs } = await start({ entities });
      expect(logs.filter((line) => line.includes('Could not'))).toEqual([]);
      for (const [id, country] of places) {
        await as(id, async () => {
          for (const relationLoadStrategy of ['join', 'query'] as const) {
            expect(
              await db.manager.find(Office, { relations: { country: true }, relationLoadStrategy }),
            ).toMatchObject([{ city: id, country }]);
            expect(
              await db.manager.find(Campaign, {
                relations: { markets: true },
                relationLoadStrategy,
              }),
            ).toMatchObject([{ markets: [country] }]);
          }
          expect(await db.query('SELECT * FROM campaign_markets_country')).toHaveLength(1);
          const [union] = await db.manager.find(Union, {
            where: { kind: 'trade' },
            relations: { members: true },
          });
          expect(union!.members).toHaveLength(2);
          await expect(
            db.manager.insert(Office, { city: 'x', country: { code: 'zz' } }),
          ).rejects.toThrow(/foreign key/);
        });
      }
    });

    it("runs sharedMigrations once, before the tenants' own", async () => {
      const { a, b, start } = await fixture(ofA, ofB);
      class Countries1700000000001 {
        async up(runner: QueryRunner) {
          await runner.query(
            'CREATE TABLE country (code varchar(2) PRIMARY KEY, name varchar(99))',
          );
          await runner.query("INSERT INTO country VALUES ('fr', 'France')");
        }
      }
      class Offices1700000000000 {
        async up(runner: QueryRunner) {
          const { driver } = runner.connection;
          const country = runner.connection
            .getMetadata(Country)
            .tablePath.split('.')
            .map((part) => driver.escape(part));
          await runner.query(`CREATE TABLE office (id serial PRIMARY KEY, city varchar(99),
            ${driver.escape('tenantId')} varchar(64), ${driver.escape('countryCode')} varchar(2) REFERENCES ${country.join('.')} (code))`);
        }
      }
      const { app, as, db } = await start({
        entities: [Country, Office],
        synchronize: false,
        migrations: [Offices1700000000000],
        sharedMigrations: [Countries1700000000001],
      });
      const run = async () =>
        (await app.get(TenantMigrator).run()).map(({ status, error }) => error ?? status);
      expect(new Set(await run())).toEqual(new Set(['migrated']));
      expect(new Set(await run())).toEqual(new Set(['current']));
      for (const city of [a, b]) {
        await as(city, async () => {
          await db.manager.save(Office, { city, country: { code: 'fr' } });
          expect(await db.manager.find(Office, { relations: { country: true } })).toMatchObject([
            { city, country: { name: 'France' } },
          ]);
        });
      }
    });
  });

  it.each<Isolation>(['database', 'schema'])(
    'is refused beside a tenant with its own database, in a source isolated by %s',
    async (isolation) => {
      const { start } = await fixture(isolation, 'database');
      await expect(start({ entities: [Country, Office] })).rejects.toMatchObject(
        refusal('TENANT_INVALID', /Country.*named source with no isolation/),
      );
    },
  );

  @Entity()
  @SharedEntity()
  class PointsAtTenant extends Keyed {
    @ManyToOne(() => Item) item: Item;
  }
  @Entity()
  class InheritsShared extends Country {
    @TenantColumn() tenantId: string;
  }
  @Entity()
  @TableInheritance({ column: { type: 'varchar', name: 'kind' } })
  class Post extends Keyed {
    @TenantColumn() tenantId: string;
  }
  @ChildEntity()
  @SharedEntity()
  class PublicPost extends Post {}
  @Entity('item', { synchronize: false })
  @SharedEntity()
  class AllItems extends Keyed {}

  it.each([
    [
      "refers to a tenant's table",
      [Item, PointsAtTenant],
      /PointsAtTenant.*refers to a tenant's table/,
    ],
    ['has a tenant column too', [InheritsShared], /InheritsShared has both/],
    ["is a child in a tenant's table", [Post, PublicPost], /PublicPost.*has the table of Post/],
    ["maps a tenant's table again", [Item, AllItems], /AllItems.*has the table of Item/],
  ])('is refused on an entity that %s', async (_, entities, message) => {
    const { start } = await fixture('row');
    await expect(start({ entities })).rejects.toMatchObject(refusal('ISOLATION_UNSAFE', message));
  });
});
