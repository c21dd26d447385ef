import { Controller, Get } from '@nestjs/common';
import { context, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { BasicTracerProvider, type ReadableSpan } from '@opentelemetry/sdk-trace-base';
import { fromHeader, TenantDataSources } from 'nestjs-typeorm-tenancy';
import { TenancyTelemetryModule } from 'nestjs-typeorm-tenancy/opentelemetry';
import { boot, sandbox, type TestApp } from '../support/app';
import { describeWith, sharedCluster } from '../support/servers';
import { Reader } from './metric-reader';

@Controller()
class PingController {
  @Get() ping() {
    return 'pong';
  }
}

describeWith('postgres', 'OpenTelemetry', () => {
  const tracer = new BasicTracerProvider().getTracer('test');
  const apps: TestApp[] = [];

  async function start(tenantLabel?: boolean) {
    const cluster = sharedCluster('postgres');
    const box = await sandbox(cluster);
    const [a, b] = [box.id('a'), box.id('b')];
    const reader = new Reader();
    const meterProvider = new MeterProvider({ readers: [reader] });
    const requestSpans: unknown[] = [];
    const test = await boot(
      {
        resolvers: [fromHeader('x-tenant-id')],
        authorize: 'none',
        tenants: [{ id: a }, { id: b }],
        dataSources: { default: box.source({ isolation: 'database', replicas: box.replicas }) },
      },
      {
        listen: 'express',
        controllers: [PingController],
        imports: [TenancyTelemetryModule.forRoot({ meterProvider, tenantLabel })],
        configure: (app) =>
          app.use((_request: unknown, _response: unknown, next: () => void) => {
            const span = tracer.startSpan('request');
            requestSpans.push(span);
            context.with(trace.setSpan(context.active(), span), next);
          }),
      },
    );
    apps.push(test);
    await cluster.waitUntilCaughtUp();
    const query = (id: string, role: string) =>
      test.as(id, () => test.app.get(TenantDataSources).use(role, () => test.db.query('SELECT 1')));
    return { test, a, b, reader, query, requestSpans: requestSpans as ReadableSpan[] };
  }

  beforeAll(
    () => void context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable()),
  );

  afterAll(async () => {
    context.disable();
    await Promise.all(apps.map((app) => app.close()));
  });

  it('puts tenant, source and role on the active span', async () => {
    const { test, a, b, query, requestSpans } = await start();
    const spanOf = (id: string, role: string) =>
      tracer.startActiveSpan('work', async (span) => {
        await query(id, role);
        return (span as unknown as ReadableSpan).attributes;
      });
    expect(await Promise.all([spanOf(a, 'primary'), spanOf(b, 'replica')])).toEqual([
      { 'tenancy.tenant.id': a, 'tenancy.source': 'default', 'tenancy.role': 'primary' },
      { 'tenancy.tenant.id': b, 'tenancy.source': 'default', 'tenancy.role': 'replica' },
    ]);
    await fetch(test.url, { headers: { 'x-tenant-id': a } });
    await fetch(test.url);
    expect(requestSpans.map(({ attributes }) => attributes)).toEqual([
      { 'tenancy.tenant.id': a },
      {},
    ]);
  });

  it("sums its own app's pools and statements over tenants, and names none", async () => {
    const [{ test, a, b, query, reader }, other] = [await start(), await start()];
    await other.query(other.a, 'primary');
    for (const id of [a, b]) await query(id, 'primary');
    await query(a, 'replica');
    const runners = await Promise.all(
      [a, b].map((id) => test.as(id, () => test.db.createQueryRunner())),
    );
    for (const runner of runners) await runner.connect();
    const points = await reader.points();
    for (const runner of runners) await runner.release();

    const primary = { 'tenancy.source': 'default', 'tenancy.role': 'primary' };
    const replica = { 'tenancy.source': 'default', 'tenancy.server': expect.any(String) };
    for (const point of [
      { name: 'tenancy.statements', value: 2, ...primary },
      { name: 'tenancy.statements', value: 1, ...primary, 'tenancy.role': 'replica' },
      { name: 'tenancy.pool.count', value: 2, ...primary },
      { name: 'tenancy.pool.connections', value: 2, ...primary, 'tenancy.state': 'used' },
      { name: 'tenancy.pool.waiting', value: 0, ...primary },
      { name: 'tenancy.server.budget', value: 80, 'tenancy.server': expect.any(String) },
      { name: 'tenancy.replica.healthy', value: 1, ...replica },
      { name: 'tenancy.replica.lag', value: expect.any(Number), ...replica },
    ])
      expect(points).toContainEqual(point);
    expect(JSON.stringify(points)).not.toContain(a);
  });

  it('counts statements per tenant when told to', async () => {
    const { a, query, reader } = await start(true);
    await query(a, 'primary');
    expect(await reader.points()).toContainEqual(
      expect.objectContaining({ name: 'tenancy.statements', value: 1, 'tenancy.tenant.id': a }),
    );
  });
});
