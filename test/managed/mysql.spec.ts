import {
  SharedEntity,
  type TenancyDataSourceOptions,
  TenantColumn,
  type TenantRecord,
} from 'nestjs-typeorm-tenancy';
import { Column, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import { refusal } from '../isolation/fixture';
import { errorsOf } from '../migrations/shop';
import { migration } from '../provisioning/schema';
import { start } from '../provisioning/world';
import { codeOf, ISOLATIONS } from '../support/app';
import { statementLog } from '../support/statement-log';
import { describeWith, type OwnedCluster, type Role, startCluster } from '../support/servers';
import { hosted } from './hosted';
import { wholeLife } from './whole-life';

@Entity('Country')
@SharedEntity()
class Country {
  @PrimaryColumn({ length: 2 }) code: string;
}

@Entity('Note')
class Note {
  @PrimaryColumn({ length: 64 }) id: string;
  @TenantColumn({ length: 64 }) tenantId: string;
  @Column({ default: '' }) text: string;
  @ManyToOne(() => Country) country: Country;
  @ManyToOne(() => Note) parent: Note;
}

for (const engine of ['mariadb', 'mysql'] as const) {
  describeWith(engine, `${engine} with no superuser and lower_case_table_names=1`, () => {
    let cluster: OwnedCluster;

    beforeAll(async () => {
      cluster = await startCluster(engine, { replicas: 0, lowerCase: true });
      await cluster.primary.query('SET GLOBAL log_bin_trust_function_creators = 1');
      if (engine === 'mysql')
        await cluster.primary.query(
          'SET GLOBAL check_proxy_users = ON, GLOBAL sha256_password_proxy_users = ON',
        );
    });
    afterAll(() => cluster?.stop());

    /** On MySQL, the URL of a proxy user for the account. */
    async function proxied({ user, password }: Role, url: string): Promise<string> {
      if (engine !== 'mysql') return url;
      await cluster.primary
        .query(`CREATE USER via_${user} IDENTIFIED WITH sha256_password BY '${password}';
        GRANT PROXY ON ${user} TO via_${user}`);
      return url.replace(user, `via_${user}`);
    }

    async function shop(isolation: 'schema' | 'row') {
      const world = await hosted(cluster);
      const boot = (
        more?: TenancyDataSourceOptions,
        tenants: TenantRecord[] = [{ id: world.a }, { id: world.b }],
      ) =>
        start({
          tenants,
          dataSources: {
            default: {
              ...world.source,
              isolation,
              entities: [Country, Note],
              synchronize: true,
              ...more,
            } as TenancyDataSourceOptions,
          },
        });
      return { ...world, boot };
    }

    it.each(ISOLATIONS)("serves a tenant's whole life under %s isolation", (isolation) =>
      wholeLife(cluster, isolation, proxied),
    );

    it.each(['schema', 'row'] as const)(
      'synchronizes again with no DDL under %s isolation',
      async (isolation) => {
        const { a, b, boot } = await shop(isolation);
        const first = await boot({ cache: { tableName: 'Cache' } });
        await first.as(a, () => first.db.manager.insert(Country, { code: 'NZ' }));
        for (const id of [a, b])
          await first.as(id, () => first.db.manager.insert(Note, { id, country: { code: 'NZ' } }));
        const { statements, logger } = statementLog();
        const { as, db } = await boot({ logger, cache: { tableName: 'Cache' } });
        expect(statements.filter((text) => /^(CREATE|ALTER|DROP)/.test(text))).toEqual([]);
        const found = as(b, () =>
          db.manager.find(Note, { relations: { country: true }, cache: true }),
        );
        expect(await found).toMatchObject([{ id: b, country: { code: 'NZ' } }]);
      },
    );

    it('refuses an account that can read a table past its view, and a missing view', async () => {
      const { app, boot, database, sql } = await shop('row');
      await boot();
      await sql(`DROP VIEW ${database}_rows.note`);
      await expect(boot({ synchronize: false })).rejects.toMatchObject(
        refusal('ISOLATION_UNSAFE', /"Note" has no tenant view/),
      );
      await sql(`GRANT SELECT ON note TO ${app.user}`);
      await expect(boot()).rejects.toMatchObject(
        refusal('ISOLATION_UNSAFE', /"Note" past its view/),
      );
    });

    it('keeps a migration out of other databases, however it spells them', async () => {
      const { a, b, boot, database, sql } = await shop('schema');
      const run = async (text: string) =>
        errorsOf(
          await (await boot({ migrations: [migration(1, text)] })).migrator.run({ tenants: [a] }),
        );
      expect(await run(`DELETE FROM \`TENANT_${b}\`.note`)).toEqual([
        expect.stringContaining(`the tenant "${b}"`),
      ]);
      expect(await run(`CREATE TABLE \`${database.toLowerCase()}\`.extra (id int)`)).toEqual([]);
      expect(await sql(`SELECT * FROM tenant_${a}.extra`)).toEqual([]);
    });

    it("gives no tenant another's database, or the data source's, in another case", async () => {
      const { a, b, boot, database, sql } = await shop('schema');
      const at = (id: string, schema: string) => ({ id, dataSources: { default: { schema } } });
      const { as, db, manager } = await boot({}, [
        { id: a },
        at(b, `Tenant_${a}`),
        at('c', database.toUpperCase()),
      ]);
      expect(await as(a, () => db.manager.count(Note))).toBe(0);
      for (const id of [b, 'c']) {
        expect(await codeOf(() => as(id, () => db.manager.count(Note)))).toBe(
          'DATA_SOURCE_UNAVAILABLE',
        );
        await expect(manager.remove(id, { drop: true })).rejects.toThrow(
          /would share|on its server is/,
        );
      }
      expect(await sql(`SELECT * FROM country, tenant_${a}.note`)).toEqual([]);
    });
  });
}
