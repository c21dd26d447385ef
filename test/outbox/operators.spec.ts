import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { TenancyAdminModule } from 'nestjs-typeorm-tenancy/admin';
import { TenancyTelemetryModule } from 'nestjs-typeorm-tenancy/opentelemetry';
import { Reader } from '../observability/metric-reader';
import { waitFor } from '../support/servers';
import { describeMoves as describeEachEngine } from '../transfer/world';
import { newWorld, oneOfEach } from './world';

describeEachEngine("An operator's view of the outbox", (engine) => {
  it('lists, counts, retries and discards over HTTP, and shows no payload or error text', async () => {
    const world = await newWorld(engine);
    const reader = new Reader();
    let isBroken = true;
    const app = await world.instance({
      listen: engine === 'postgres' ? 'express' : 'fastify',
      outbox: { maxAttempts: 1 },
      handle: () => (isBroken ? Promise.reject(new RangeError('s3cret')) : undefined),
      imports: [
        TenancyAdminModule.forRoot({ guards: [{ canActivate: () => true }] }),
        TenancyTelemetryModule.forRoot({ meterProvider: new MeterProvider({ readers: [reader] }) }),
      ],
    });
    async function call(path: string, body?: object) {
      const response = await fetch(`${app.url}/admin/tenancy/outbox${path}`, {
        method: body ? 'POST' : 'GET',
        headers: { 'content-type': 'application/json' },
        body: JSON.stringify(body),
      });
      return { status: response.status, ...((await response.json()) as object) } as Record<
        string,
        never
      >;
    }
    const gauge = async (name: string, state: string) =>
      (await reader.points()).find(
        (point: Record<string, unknown>) =>
          point.name === `tenancy.outbox.${name}` &&
          point['tenancy.source'] === 'default' &&
          point['tenancy.state'] === state,
      )?.value;

    const tenants = await oneOfEach(app);
    const [a = '', b = '', c = ''] = tenants;
    const ids: string[] = [];
    for (const id of tenants) ids.push(await app.add(id, 's3cret', 'k'));
    await app.add(a, 'unhandled', undefined, 'other');
    await waitFor('parking', async () => (await gauge('depth', 'parked')) === 3);
    expect([await gauge('depth', 'pending'), await gauge('depth', 'blocked')]).toEqual([1, 0]);
    expect(await gauge('age', 'parked')).toBeGreaterThan(0);

    const all = await call('?limit=2');
    expect(all).toMatchObject({ counts: { pending: 1, parked: 3 }, unreachable: [] });
    expect(all.items).toMatchObject([
      { id: ids[0], tenantId: a.toLowerCase(), topic: 'note', key: 'k', error: 'RangeError' },
      { id: ids[1], dataSource: 'default', state: 'parked', attempts: 1, dueAt: null },
    ]);
    expect(JSON.stringify(all)).not.toContain('s3cret');
    expect((await call(`?tenant=${a}&state=pending`)).items).toMatchObject([{ topic: 'other' }]);

    for (const query of [
      'state=gone',
      'tenant=%27',
      'dataSource=none',
      'limit=501',
      'payloads=true',
    ])
      expect([query, (await call(`?${query}`)).status]).toEqual([query, 400]);
    for (const body of [
      {},
      { state: 'parked' },
      { ids: [] },
      { ids: ["'"] },
      { all: false },
      { tennant: a },
    ])
      expect([body, (await call('/discard', body)).status]).toEqual([body, 400]);

    isBroken = false;
    app.seen.length = 0;
    expect(await call('/discard', { tenant: a })).toMatchObject({ status: 200, count: 1 });
    expect(await call('/retry', { ids: [ids[1]] })).toMatchObject({ count: 1 });
    await app.drained(b);
    expect(await call('/retry', { all: true })).toMatchObject({ count: 1 });
    await app.drained(c);
    expect(app.seen.map(({ tenant }) => tenant)).toEqual([b, c]);
    expect([await gauge('depth', 'parked'), await gauge('age', 'parked')]).toEqual([0, 0]);
    expect(await app.stored()).toMatchObject([{ topic: 'other' }]);
  });
});
