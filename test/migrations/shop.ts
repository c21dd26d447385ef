import {
  type Isolation,
  type MigrationResult,
  SharedEntity,
  type TenancyDataSourceOptions,
  type TenancyOptions,
  TenantColumn,
} from 'nestjs-typeorm-tenancy';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { migration } from '../provisioning/schema';
import { start } from '../provisioning/world';
import { sandbox } from '../support/app';
import { type Engine, sharedCluster } from '../support/servers';

type Members = Record<string, PropertyDecorator[]>;

function define(table: string, members: Members, marks: ClassDecorator[]) {
  const target = { [table]: class {} }[table]!;
  for (const [key, decorators] of Object.entries({ id: [PrimaryGeneratedColumn()], ...members }))
    for (const decorate of decorators) decorate(target.prototype, key);
  for (const mark of [Entity(table), ...marks]) mark(target);
  return target;
}

/** An entity of one release, with an `id` and the tenant column `tenant`. */
export const entity = (table: string, members: Members = {}) =>
  define(table, { tenant: [TenantColumn({ type: 'varchar', length: 64 })], ...members }, []);

export const sharedEntity = (table: string, members: Members = {}) =>
  define(table, members, [SharedEntity()]);

export const note = (members?: Members) =>
  entity('note', { body: [Column('varchar', { length: 100 })], ...members });

export const errorsOf = (results: MigrationResult[]) => results.flatMap(({ error }) => error ?? []);

/** A database with two tenants. On PostgreSQL its admin is its owner, and no superuser. */
export async function shop(engine: Engine, isolation: Isolation) {
  const cluster = sharedCluster(engine);
  const box = await sandbox(cluster);
  const { database } = box;
  const [a, b] = ['a', 'b'].map((name) => box.id(name).replace('-', '_')) as [string, string];
  const root = (text: string) => cluster.primary.query(text, [], { database });
  const isPostgres = engine === 'postgres';
  const owner = isPostgres
    ? await cluster.createRole('owner', { attributes: 'CREATEDB' })
    : undefined;
  if (owner) await root(`ALTER DATABASE ${database} OWNER TO ${owner.user}`);
  const adminUrl = cluster.primary.url({ database, ...owner });
  const key = isPostgres ? 'serial PRIMARY KEY' : 'int AUTO_INCREMENT PRIMARY KEY';
  const create = (table: string, more = '') =>
    `CREATE TABLE ${table} (id ${key}, tenant varchar(64) NOT NULL${more && `, ${more}`})`;
  const first = migration(1, [create('note', 'body varchar(100) NOT NULL'), create('label')]);
  const source = (options?: TenancyDataSourceOptions) =>
    box.source({
      isolation,
      adminUrl,
      synchronize: false,
      entities: [note(), entity('label')],
      migrations: [first],
      ...options,
    });

  async function release(given?: TenancyDataSourceOptions, options?: TenancyOptions) {
    const tenants = [{ id: a }, { id: b }];
    const app = await start({ tenants, dataSources: { default: source(given) }, ...options });
    const query = (id: string, text: string) => app.as(id, () => app.db.query(text));
    return {
      ...app,
      query,
      migrate: async () => errorsOf(await app.migrator.run()),
      bodies: async (id: string): Promise<string[]> =>
        (await query(id, 'SELECT body FROM note ORDER BY id')).map(
          ({ body }: { body: string }) => body,
        ),
    };
  }

  /** A release that has migrated, and has one note for each tenant. */
  async function serving(given?: TenancyDataSourceOptions, options?: TenancyOptions) {
    const app = await release({ migrationsRun: true, ...given }, options);
    for (const id of [a, b]) await app.query(id, `INSERT INTO note (body) VALUES ('${id}')`);
    return app;
  }

  const asAdmin = (text: string) => cluster.primary.query(text, [], { database, ...owner });
  return {
    ...box,
    cluster,
    a,
    b,
    owner,
    adminUrl,
    key,
    create,
    first,
    root,
    asAdmin,
    source,
    release,
    serving,
  };
}

export type Shop = Awaited<ReturnType<typeof shop>>;
