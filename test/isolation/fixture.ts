import type { Isolation, TenancyDataSourceOptions, TenancyOptions } from 'nestjs-typeorm-tenancy';
import { boot, sandbox, type TestApp } from '../support/app';
import { type Engine, sharedCluster } from '../support/servers';

/** Call inside a `describe`: each fixture is a new database, and its apps close after the test. */
export function fixtures(engine: Engine) {
  const apps: TestApp[] = [];
  afterEach(() => Promise.all(apps.splice(0).map((app) => app.close())));

  /** The first isolation is the source's and tenant `a`'s, the second tenant `b`'s. */
  return async (isolation: Isolation, ofB: Isolation = isolation) => {
    const cluster = sharedCluster(engine);
    const box = await sandbox(cluster);
    const { database, role } = box;
    const [a, b] = [box.id('a'), box.id('b')];
    return {
      ...box,
      cluster,
      a,
      b,
      admin: (sql: string) => cluster.primary.query(sql, undefined, { database }),
      runtimeUrl: cluster.primary.url({ database, ...role }),
      start: async (source: TenancyDataSourceOptions, options: TenancyOptions = {}) => {
        const app = await boot({
          tenants: [{ id: a }, { id: b, dataSources: { default: { isolation: ofB } } }],
          dataSources: { default: box.source({ isolation, ...source }) },
          ...options,
        });
        apps.push(app);
        return app;
      },
    };
  };
}

export type Fixture = Awaited<ReturnType<ReturnType<typeof fixtures>>>;

export const SHARED_POOL_ISOLATIONS: Isolation[] = ['schema', 'row'];

/** Matches a TenancyError. */
export function refusal(code: string, message: RegExp): object {
  return { code, message: expect.stringMatching(message) as string };
}
