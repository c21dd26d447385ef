import { Controller, Get } from '@nestjs/common';
import { HealthCheckService, TerminusModule, TypeOrmHealthIndicator } from '@nestjs/terminus';
import type { TenancyDataSourceOptions } from 'nestjs-typeorm-tenancy';
import { TenancyHealthIndicator } from 'nestjs-typeorm-tenancy/terminus';
import { boot, codeOf, ISOLATIONS, sandbox, type TestApp } from '../support/app';
import { describeEachEngine, type OwnedCluster, startCluster, waitFor } from '../support/servers';

@Controller('health')
class HealthController {
  constructor(
    private readonly health: HealthCheckService,
    private readonly tenancy: TenancyHealthIndicator,
    private readonly typeorm: TypeOrmHealthIndicator,
  ) {}

  @Get('typeorm') pingCheck() {
    return this.health.check([() => this.typeorm.pingCheck('db', { timeout: 30_000 })]);
  }

  @Get() check() {
    return this.health.check([() => this.tenancy.check('tenancy', { timeoutMs: 30_000 })]);
  }
}

describeEachEngine('the health indicator', (engine) => {
  let cluster: OwnedCluster;
  const apps: TestApp[] = [];

  async function start(options: TenancyDataSourceOptions) {
    const box = await sandbox(cluster);
    const id = box.id('a');
    const source = box.source({ isolation: 'schema', replicas: box.replicas, ...options });
    const test = await boot(
      { tenants: [{ id }], dataSources: { default: source } },
      {
        listen: 'express',
        imports: [TerminusModule],
        controllers: [HealthController],
        providers: [TenancyHealthIndicator],
      },
    );
    apps.push(test);
    await cluster.waitUntilCaughtUp();
    const health = async () => {
      const response = await fetch(`${test.url}/health`);
      const text = await response.text();
      expect(text).not.toContain('127.0.0.1');
      return { code: response.status, ...JSON.parse(text).details.tenancy.dataSources.default };
    };
    const pingCheck = async () => (await fetch(`${test.url}/health/typeorm`)).status;
    return { test, id, health, pingCheck };
  }

  beforeAll(async () => void (cluster = await startCluster(engine)));

  afterAll(async () => {
    await Promise.all(apps.map((app) => app.close()));
    await cluster?.stop();
  });

  it.each(ISOLATIONS)(
    'is up under %s isolation while every connection of the pool is busy',
    async (isolation) => {
      const { test, id, health, pingCheck } = await start({ isolation, poolSize: 1 });
      const runner = await test.as(id, () => test.db.createQueryRunner());
      await runner.connect();
      expect(await health()).toEqual({
        code: 200,
        status: 'up',
        primary: 'up',
        replicas: { healthy: 1, total: 1 },
      });
      expect(await pingCheck()).toBe(200);
      await runner.release();
    },
  );

  it('answers exactly SELECT 1 with no tenant, and nothing else', async () => {
    const { test, id } = await start({});
    const { db } = test;
    // Only the column is compared with the server's, since MySQL gives the number as text.
    const [row] = await test.as(id, () => db.query('SELECT 1'));
    const rows = [{ [Object.keys(row).join()]: 1 }];
    expect([await db.query('SELECT 1'), await db.manager.query('SELECT 1')]).toEqual([rows, rows]);
    for (const sql of ['SELECT 2', 'SELECT 1 FROM note', 'SELECT 1; SELECT 2', 'SELECT 1\n, 2'])
      expect(await codeOf(() => db.query(sql))).toBe('TENANT_REQUIRED');
  });

  it('is down without a primary, or without a replica that reads depend on, and recovers', async () => {
    const [lenient, strict] = [await start({}), await start({ whenNoReplica: 'fail' })];
    const login = await cluster.createRole('app');
    const homeless = await start({
      isolation: 'database',
      url: cluster.primary.url({ database: 'never_created', ...login }),
    });
    expect(await homeless.pingCheck()).toBe(200);
    await cluster.replica.stop();
    for (const { health } of [lenient, strict])
      await waitFor('the replica to leave', async () => (await health()).replicas.healthy === 0);
    expect([(await lenient.health()).code, (await strict.health()).code]).toEqual([200, 503]);
    await cluster.primary.stop();
    expect(await lenient.health()).toMatchObject({ code: 503, primary: 'down' });
    expect([await lenient.pingCheck(), await homeless.pingCheck()]).toEqual([503, 503]);
    expect(homeless.test.logs.join()).toContain('The data source "default" is down');
    await cluster.primary.start();
    await waitFor('recovery', async () => (await lenient.health()).code === 200);
    await waitFor('a ping', async () => (await homeless.pingCheck()) === 200);
  });
});
