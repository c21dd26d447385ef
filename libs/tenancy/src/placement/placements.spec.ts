import { engineFor } from '../engines/engine-for';
import type { TenantPlacement } from '../tenants/tenant';
import { snapshotOf } from '../tenants/tenant-snapshot';
import { Placements } from './placements';

const POSTGRES = { type: 'postgres', url: 'postgres://app:secret@db.test/shop' };
const MYSQL = { type: 'mysql', url: 'mysql://app:secret@db.test/shop' };
const SQLITE = { type: 'better-sqlite3', database: '/data/shop.db' };

function placementsOf(options: { type: string; [option: string]: unknown }, name = 'default') {
  const placements = new Placements(name, options as never, engineFor(options.type));
  const of = (id: string, stated: TenantPlacement = {}) =>
    placements.of(snapshotOf({ id, dataSources: { [name]: stated } }));
  return Object.assign(of, { placements });
}

describe("a tenant's placement", () => {
  it.each([
    [POSTGRES, 'database', { database: 'tenant_acme', schema: 'public' }],
    [POSTGRES, 'schema', { database: 'shop', schema: 'tenant_acme' }],
    [POSTGRES, 'row', { database: 'shop', schema: 'public' }],
    [MYSQL, 'database', { database: 'tenant_acme', schema: undefined }],
    [MYSQL, 'schema', { database: 'tenant_acme', schema: undefined }],
    [MYSQL, 'row', { database: 'shop', schema: undefined }],
    [SQLITE, 'database', { database: '/data/tenant_acme.db', schema: undefined }],
  ])('has a default name on %j under %s isolation', (options, isolation, names) => {
    expect(placementsOf({ ...options, isolation })('Acme')).toMatchObject(names);
  });

  it('is named after a data source that is not the default one', () => {
    const of = placementsOf({ ...POSTGRES, isolation: 'schema' }, 'billing');
    expect(of('acme').schema).toBe('billing_acme');
  });

  it('has no dot where TypeORM would split the name', () => {
    expect(placementsOf({ ...POSTGRES, isolation: 'schema' })('a.b').schema).toBe('tenant_a~b');
    expect(placementsOf({ ...POSTGRES, isolation: 'database' })('a.b').database).toBe('tenant_a.b');
    expect(placementsOf({ ...MYSQL, isolation: 'database' })('a.b').database).toBe('tenant_a~b');
  });

  it('takes what the record states over the defaults', () => {
    const of = placementsOf({ ...POSTGRES, isolation: 'row' });
    expect(of('acme', { isolation: 'database', database: 'big', username: 'own' })).toMatchObject({
      isolation: 'database',
      primary: { options: { database: 'big', username: 'own', password: 'secret' } },
    });
  });

  it('has one id for all who share its tables, however the server is spelled', () => {
    const of = placementsOf({ ...POSTGRES, url: 'postgres://localhost/shop', isolation: 'row' });
    expect(of('acme').id).toBe(of('globex', { url: 'postgres://127.0.0.1:5432/shop' }).id);
    expect(of('acme').id).not.toBe(of('globex', { isolation: 'schema' }).id);
  });

  it('is a database of its own for each tenant in memory', () => {
    const of = placementsOf({ ...SQLITE, database: ':memory:', isolation: 'database' });
    expect(of('acme').database).toBe(':memory:');
    expect(of('acme').id).not.toBe(of('globex').id);
  });

  it.each([
    [POSTGRES, { schema: 'pg_catalog' }, 'is reserved'],
    [POSTGRES, { schema: 'a"b' }, 'a quote'],
    [POSTGRES, { schema: 'x'.repeat(64) }, 'more than 63 bytes'],
    [MYSQL, { database: 'a`b' }, 'a quote'],
    [MYSQL, { schema: '-'.repeat(60) }, "too long for the server's disk"],
    [{ ...MYSQL, url: 'mysql://db.test' }, { isolation: 'row' }, 'has no database'],
    [SQLITE, { isolation: 'row' }, 'cannot enforce'],
  ] as const)('is refused on %j for %j', (options, stated, cause) => {
    const of = placementsOf({ ...options, isolation: 'schema' });
    expect(() => of('acme', stated)).toThrow(new RegExp(`^TENANT_INVALID: .*${cause}`));
  });
});

describe("a placement's endpoints", () => {
  const withReplica = {
    ...POSTGRES,
    adminUrl: 'postgres://admin@db.test/postgres',
    replicas: [{ url: 'postgres://replica.test/shop' }],
  };

  it.each([POSTGRES, MYSQL])('are one for schema and row tenants on %j', (options) => {
    const of = placementsOf({ ...options, isolation: 'schema' });
    expect(of('acme').primary.key).toBe(of('globex', { isolation: 'row' }).primary.key);
    expect(of('acme').primary.key).not.toBe(of('globex', { isolation: 'database' }).primary.key);
  });

  it("lead to a database tenant's own database on the replica, and for the admin", () => {
    const { replicas, admin } = placementsOf({ ...withReplica, isolation: 'database' })('acme');
    expect(replicas[0]?.endpoint).toMatchObject({
      server: 'replica.test:5432',
      options: { database: 'tenant_acme', username: 'app', password: 'secret' },
    });
    expect(admin.options).toMatchObject({ database: 'tenant_acme', username: 'admin' });
    expect(admin.options.password).toBeUndefined();
  });

  it('include neither the replicas nor the admin for a tenant on its own server', () => {
    const of = placementsOf({ ...withReplica, isolation: 'database' });
    const { replicas, admin } = of('acme', { url: 'postgres://own@far.test/acme' });
    expect(replicas).toEqual([]);
    expect(admin).toMatchObject({ server: 'far.test:5432', options: { username: 'own' } });
  });

  it.each([POSTGRES, MYSQL])(
    "stay the data source's if a record only repeats them, on %j",
    (options) => {
      const of = placementsOf({ ...options, isolation: 'schema' });
      for (const stated of [{ database: 'shop' }, { url: options.url }, { username: 'app' }])
        expect(of('acme', stated).primary).toBe(of('globex').primary);
    },
  );

  it("are dedicated only where the database is the tenant's own", () => {
    const of = placementsOf({ ...POSTGRES, isolation: 'schema' });
    const url = 'postgres://far.test/shop';
    expect(of('acme', { url }).primary.dedicated).toBeUndefined();
    expect(of('acme', { url, isolation: 'database' }).primary.dedicated).toBe(true);
  });

  it('do not let extra.database send every tenant to one database', () => {
    const of = placementsOf({ ...POSTGRES, isolation: 'database', extra: { database: 'one' } });
    expect(of('acme').primary.options.database).toBe('tenant_acme');
    expect(of('acme').primary.options.extra).toEqual({});
  });
});
