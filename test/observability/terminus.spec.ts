import { Controller, Get } from '@nestjs/common';
import { HealthCheckService, TerminusModule } from '@nestjs/terminus';
import type { TenancyDataSourceOptions } from 'nestjs-typeorm-tenancy';
import { TenancyHealthIndicator } from 'nestjs-typeorm-tenancy/terminus';
import { boot, sandbox, type TestApp } from '../support/app';
import { describeEachEngine, type OwnedCluster, startCluster, waitFor } from '../support/servers';

@Controller('health')
class HealthController {
  constructor(
    private readonly health: HealthCheckService,
    private readonly tenancy: TenancyHealthIndicator,
  ) {}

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
    return { test, id, health };
  }

  beforeAll(async () => void (cluster = await startCluster(engine)));

  afterAll(async () => {
    await Promise.all(apps.map((app) => app.close()));
    await cluster?.stop();
  });

  it.each(['database', 'schema', 'row'] as const)(
    'is up under %s isolation while every connection of the pool is busy',
    async (isolation) => {
      const { test, id, health } = await start({ isolation, poolSize: 1 });
      const runner = await test.as(id, () => test.db.createQueryRunner());
      await runner.connect();
      expect(await health()).toEqual({
        code: 200,
        status: 'up',
        primary: 'up',
        replicas: { healthy: 1, total: 1 },
      });
      await runner.release();
    },
  );

  it('is down without a primary, or without a replica that reads depend on, and recovers', async () => {
    const [lenient, strict] = [await start({}), await start({ whenNoReplica: 'fail' })];
    await cluster.replica.stop();
    for (const { health } of [lenient, strict])
      await waitFor('the replica to leave', async () => (await health()).replicas.healthy === 0);
    expect([(await lenient.health()).code, (await strict.health()).code]).toEqual([200, 503]);
    await cluster.primary.stop();
    expect(await lenient.health()).toMatchObject({ code: 503, primary: 'down' });
    await cluster.primary.start();
    await waitFor('recovery', async () => (await lenient.health()).code === 200);
  });
});
