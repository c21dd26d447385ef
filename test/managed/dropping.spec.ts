import { type Isolation, TenantManager } from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { boot } from '../support/app';
import { Item } from '../support/item';
import { describeWith, type Engine, sharedCluster, waitFor } from '../support/servers';
import { hosted } from './hosted';

/** Runs `work` with a tenant, and a connection that has read its table in an open transaction. */
async function inUse(
  engine: Engine,
  isolation: Isolation,
  by: 'the app' | 'a superuser',
  work: (drop: () => Promise<void>, leave: () => Promise<void>) => Promise<void>,
) {
  const cluster = sharedCluster(engine);
  const { a, app, database, source } = await hosted(cluster);
  const test = await boot({
    tenants: [{ id: a }],
    dataSources: { default: { ...source, isolation, entities: [Item], synchronize: true } },
  });
  const name = `tenant_${a.toLowerCase()}`;
  const inSchema = engine === 'postgres' && isolation === 'schema';
  const url = cluster.primary.url({
    database: inSchema ? database : name,
    ...(by === 'the app' && app),
  });
  const other = await new DataSource({
    type: engine,
    url,
    poolErrorHandler: () => undefined,
  }).initialize();
  const leave = async () => void (other.isInitialized && (await other.destroy()));
  try {
    const runner = other.createQueryRunner();
    await runner.startTransaction();
    await runner.query(`SELECT * FROM ${inSchema ? `${name}.` : ''}item`);
    await work(() => test.app.get(TenantManager).remove(a, { drop: true }), leave);
    const left = cluster.primary.query(`SELECT * FROM ${inSchema ? `${name}.` : ''}item`, [], {
      database: inSchema ? database : name,
    });
    await expect(left).rejects.toThrow(/does not exist|Unknown database/);
  } finally {
    await leave();
    await test.close();
  }
}

const failsOnce =
  (cause: RegExp) => async (drop: () => Promise<void>, leave: () => Promise<void>) => {
    await expect(drop()).rejects.toThrow(cause);
    await leave();
    await drop();
  };

// These wait for the same ten seconds.
describeWith(['postgres', 'mariadb'], 'dropping a tenant that is in use, with no superuser', () => {
  it.concurrent("ends the runtime role's connections on PostgreSQL", () =>
    inUse('postgres', 'database', 'the app', (drop) => drop()),
  );

  it.concurrent('waits for a connection that it may not end', () =>
    inUse('postgres', 'database', 'a superuser', async (drop, leave) => {
      const dropping = drop();
      await waitFor('the drop to wait', async () => {
        const waiting = await sharedCluster('postgres').primary.query(
          "SELECT FROM pg_stat_activity WHERE state = 'active' AND query ~ '^DROP DATABASE.*\"$'",
        );
        return waiting.length > 0;
      });
      await Promise.all([dropping, leave()]);
    }),
  );

  it.concurrent('names the role that stays connected, and works at a second try', () =>
    inUse(
      'postgres',
      'database',
      'a superuser',
      failsOnce(/may not end the connections of "postgres"/),
    ),
  );

  it.concurrent.each(['postgres', 'mariadb'] as const)(
    'names a transaction that stays open on %s, and works at a second try',
    (engine) => inUse(engine, 'schema', 'the app', failsOnce(/"tenant_\w+" stayed locked/)),
  );
});
