import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { SharedEntity, TenantColumn } from 'nestjs-typeorm-tenancy';
import { Column, Entity, ManyToOne, PrimaryColumn, PrimaryGeneratedColumn } from 'typeorm';
import { boot, type TestApp } from '../support/app';
import { describeWith } from '../support/servers';

@Entity()
@SharedEntity()
class Country {
  @PrimaryColumn() code: string;
}

@Entity()
class Customer {
  @PrimaryGeneratedColumn() id: number;
  @TenantColumn() tenantId: string;
  @Column() name: string;
  @ManyToOne(() => Country) country: Country;
}

describeWith('sqlite', "an app's unit test with row entities and a shared one", () => {
  let test: TestApp | undefined;
  const start = async (database: string) =>
    (test = await boot({
      tenants: [{ id: 'a' }, { id: 'b' }],
      dataSources: {
        default: {
          type: 'better-sqlite3',
          database,
          isolation: 'database',
          entities: [Country, Customer],
          synchronize: true,
        },
      },
    }));

  afterEach(() => test?.close());

  it('runs in memory, where each tenant has a copy of the shared table', async () => {
    const { as, db } = await start(':memory:');
    for (const id of ['a', 'b']) {
      await as(id, async () => {
        const country = await db.manager.save(Country, { code: 'NO' });
        await db.manager.save(Customer, { name: `of ${id}`, country });
      });
    }
    for (const id of ['a', 'b']) {
      expect(
        await as(id, () => db.manager.find(Customer, { relations: { country: true } })),
      ).toEqual([{ id: 1, tenantId: id, name: `of ${id}`, country: { code: 'NO' } }]);
    }
  });

  it('is refused on files, whose copies would drift apart, and names the way', async () => {
    const folder = await mkdtemp(join(tmpdir(), 'tenancy-sqlite-'));
    const use = async () => {
      const { as, db } = await start(join(folder, 'app.sqlite'));
      await as('a', () => db.manager.find(Country));
    };
    await expect(use().finally(() => rm(folder, { recursive: true }))).rejects.toThrow(
      'in a test use the database ":memory:"',
    );
  });
});
