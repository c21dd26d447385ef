import { inspect } from 'node:util';
import { Injectable } from '@nestjs/common';
import { fromHeader, type TenancyOptions, UseDataSource } from 'nestjs-typeorm-tenancy';
import { boot, sandbox } from '../support/app';
import { Item } from '../support/item';
import { describeEachEngine, freePort, sharedCluster } from '../support/servers';

const SECRET = 'hunter2-s3cret';

describe('options', () => {
  // Never connected to: each boot fails before that.
  const source = {
    type: 'postgres',
    url: sharedCluster('postgres').primary.url({ password: SECRET }),
  };
  const withSource = (extra: object) => ({
    tenants: [],
    dataSources: { default: { ...source, ...extra } },
  });
  const withTenants = (...tenants: object[]) => ({
    ...withSource({ isolation: 'database' }),
    tenants,
  });

  it.each<[string, object]>([
    ['authorize is required with resolvers', { ...withTenants(), resolvers: [fromHeader()] }],
    ['resolver is not a known key; did you mean "resolvers"', { ...withTenants(), resolver: [] }],
    ['dataSources is required', {}],
    [
      'dataSources.default.isolaton is not a known key; did you mean "isolation"',
      withSource({ isolaton: 'schema' }),
    ],
    [
      'dataSources.default.isolation must be database, schema or row',
      withSource({ isolation: 'table' }),
    ],
    [
      'dataSources.default.isolation needs tenants',
      { dataSources: { default: { ...source, isolation: 'schema' } } },
    ],
    [
      'dataSources.default.replication is not used here. Put the primary in url, and list the others in replicas',
      withSource({ replication: { master: source } }),
    ],
    [
      'dataSources.default.replicas[0].weight must be a positive number',
      withSource({ replicas: [{ url: source.url, weight: 0 }] }),
    ],
    ['dataSources.default.poolSize must', withSource({ poolSize: 0 })],
    ['dataSources.default.type must be one of', withSource({ type: 'mongodb' })],
    [
      'dataSources.default.extra must not hold connectionString',
      withSource({ extra: { connectionString: source.url } }),
    ],
    [
      'dataSources.default.url is not a URL for the type "postgres"',
      withSource({ url: `user:${SECRET}@somewhere` }),
    ],
    ['dataSources.replica has a reserved name', { dataSources: { replica: source } }],
    ['tenants[1].id must be a string of 1-64', withTenants({ id: 'a' }, { id: "o'brien" })],
    [
      'tenants[0].dataSources.defualt names no data source',
      withTenants({ id: 'a', dataSources: { defualt: { url: source.url } } }),
    ],
    ['The id "ACME" is taken by the tenant "acme"', withTenants({ id: 'acme' }, { id: 'ACME' })],
  ])('stop the boot with: %s', async (message, options) => {
    const error = await boot(options).catch((caught: unknown) => caught);
    expect((error as Error).message).toContain(message);
    expect(inspect(error, { depth: 9 })).not.toContain(SECRET);
  });

  it('stop the boot at a mistyped source, naming class, method and the known names', async () => {
    @Injectable()
    class Sales {
      @UseDataSource('reprots') monthly() {}
    }
    const options = { dataSources: { default: source, reports: source } } as TenancyOptions;
    await expect(boot(options, { providers: [Sales] })).rejects.toThrow(
      'DATA_SOURCE_UNKNOWN: Sales.monthly() asked for the data source "reprots", which does not exist. The known names are: "default", "reports".',
    );
  });
});

describeEachEngine('tenants whose databases are out of reach', (engine) => {
  it.each([true, false])(
    'fail alone and show no password, with synchronize %s',
    async (synchronize) => {
      const cluster = sharedCluster(engine);
      const box = await sandbox(cluster);
      const refused = cluster.primary.url({
        database: box.database,
        user: box.role.user,
        password: SECRET,
      });
      const dead = refused.replace(`:${cluster.primary.port}`, `:${await freePort()}`);
      const place = (id: string, url: string) => ({ id, dataSources: { default: { url } } });
      const test = await boot({
        tenants: [
          place('dead', dead),
          place('refused', refused.replace(box.database, 'other')),
          place('fine', cluster.primary.url({ database: box.database })),
        ],
        dataSources: {
          default: box.source({ isolation: 'database', entities: [Item], synchronize }),
        },
      });
      try {
        expect(await test.as('fine', () => test.db.query('SELECT 1'))).toHaveLength(1);
        for (const id of ['dead', 'refused']) {
          const error = await test
            .as(id, () => test.db.query('SELECT 1'))
            .catch((caught) => caught);
          expect(error.code).toBe('DATA_SOURCE_UNAVAILABLE');
          expect(JSON.stringify(error.getResponse())).not.toMatch(
            new RegExp(`127.0.0.1|${box.role.user}`),
          );
          expect(inspect(error, { depth: 9 })).not.toContain(SECRET);
        }
        expect(test.logs.join()).toContain('ECONNREFUSED');
        expect(test.logs.join()).not.toContain(SECRET);
      } finally {
        await test.close();
      }
    },
  );
});
