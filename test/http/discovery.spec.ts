import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { HttpModule, HttpService } from '@nestjs/axios';
import { All, Controller, type RawBodyRequest, Req, Res } from '@nestjs/common';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { type Answer, decode, encode } from 'dns-packet';
import type { Request, Response } from 'express';
import { createProxyServer } from 'http-proxy-3';
import { fromQuery, TenantManager, TenantScoped } from 'nestjs-typeorm-tenancy';
import {
  type DiscoveryOptions,
  ServiceDiscovery,
  TenantDiscoveryModule,
} from 'nestjs-typeorm-tenancy/discovery';
import { TenantHttp, TenantHttpModule } from 'nestjs-typeorm-tenancy/http';
import { firstValueFrom } from 'rxjs';
import { boot, codeOf, type TestApp } from '../support/app';
import { waitFor } from '../support/servers';
import { get, KEY } from './fixtures';
import { carried, type Peer, redirect, startPeer } from './stand-ins';

@Controller()
@TenantScoped()
class GatewayController {
  readonly #proxy = createProxyServer();

  constructor(private readonly discovery: ServiceDiscovery) {}

  @All('orders')
  forward(@Req() request: RawBodyRequest<Request>, @Res() response: Response) {
    return this.discovery.forward('orders', request, response, (target) => {
      const buffer = request.readableEnded ? Readable.from(request.rawBody ?? []) : undefined;
      return new Promise((resolve, reject) => {
        response.once('close', resolve);
        this.#proxy.web(request, response, { target, buffer }, reject);
      });
    });
  }
}

let test: TestApp;
let one: Peer, two: Peer, own: Peer;

async function start(options: Partial<DiscoveryOptions> = {}) {
  test = await boot(
    {
      signing: { keys: [KEY] },
      resolvers: [fromQuery('tenant')],
      authorize: 'none',
      tenants: [{ id: 'acme' }, { id: 'big', settings: { services: { orders: [own.url] } } }],
    },
    {
      listen: 'express',
      controllers: [GatewayController],
      imports: [
        HttpModule.register({ proxy: false }),
        TenantHttpModule.forRoot({}),
        TenantDiscoveryModule.forRoot({
          services: { orders: [one.url, two.url] },
          skipMs: 600_000,
          ...options,
        }),
      ],
      configure: (app) => {
        const verify = (request: object, _: unknown, rawBody: Buffer) =>
          Object.assign(request, { rawBody });
        (app as NestExpressApplication).useBodyParser('json', { verify } as object);
      },
    },
  );
}

const BODY = '{"item":1}';
const initOf = (method: string) => ({
  method,
  headers: { 'content-type': 'application/json' },
  body: method === 'GET' ? undefined : BODY,
});

/** Each resolves to the name of the instance that answered, or to the error's code. */
const CLIENTS = {
  'a proxy': async (tenant: string, method = 'GET') => {
    const response = await fetch(`${test.url}/orders?tenant=${tenant}`, initOf(method));
    return response.ok ? response.text() : ((await response.json()) as { code: string }).code;
  },
  fetch: (tenant: string, method = 'GET') =>
    test
      .as(tenant, () =>
        test.app.get(TenantHttp).fetch('http://orders/orders?page=2', initOf(method)),
      )
      .then(
        (response) => response.text(),
        (error) => error.code,
      ),
  axios: (tenant: string, method = 'GET') => {
    const { body: data, ...init } = initOf(method);
    const config = { ...init, data, baseURL: 'http://orders', url: 'orders', params: { page: 2 } };
    return test
      .as(tenant, () => firstValueFrom(test.app.get(HttpService).request(config)))
      .then(
        ({ data }) => data,
        (error) => error.code,
      );
  },
};

async function times(count: number, call: () => Promise<string>): Promise<string[]> {
  const answers = [];
  while (answers.length < count) answers.push(await call());
  return answers;
}

beforeEach(async () => {
  [one, two, own] = [await startPeer('one'), await startPeer('two'), await startPeer('own')];
});

afterEach(() => Promise.all([test?.close(), one.stop(), two.stop(), own.stop()]));

describe.each(Object.entries(CLIENTS))('a call to a service through %s', (_, call) => {
  it('goes to the shared instances in turn, signed', async () => {
    await start();
    expect(await times(4, () => call('acme'))).toEqual(['one', 'two', 'one', 'two']);
    expect(carried(two)).toEqual(['x-tenant-id', 'x-tenant-signature']);
    expect(two.received[0]?.url).toMatch(/^\/orders\?(page=2|tenant=acme)$/);
  });

  it("goes to a tenant's own instances, and never to the shared ones when those are down", async () => {
    await start();
    expect([await call('big'), await call('acme'), await call('big')]).toEqual([
      'own',
      'one',
      'own',
    ]);
    await own.stop();
    expect(await call('big')).toBe('DATA_SOURCE_UNAVAILABLE');
    own = await startPeer('back', own.port);
    expect(await call('big')).toBe('back');
  });

  it.each(['GET', 'POST'])('takes a %s past an instance that is down', async (method) => {
    await start();
    await one.stop();
    expect(await times(3, () => call('acme', method))).toEqual(['two', 'two', 'two']);
    expect(two.received.map(({ body }) => body)).toEqual(Array(3).fill(initOf(method).body ?? ''));
  });

  it('repeats a read that was cut off, and then skips that instance', async () => {
    await start();
    one.crashes = true;
    expect(await times(4, () => call('acme'))).toEqual(['two', 'two', 'two', 'two']);
    expect(one.received).toHaveLength(1);
  });

  it('never repeats a write that an instance may have acted on', async () => {
    await start();
    one.crashes = true;
    expect(await call('acme', 'POST')).toBe('DATA_SOURCE_UNAVAILABLE');
    expect([one.received.length, two.received.length]).toEqual([1, 0]);
  });
});

describe('discovery', () => {
  const instances = () => test.app.get(ServiceDiscovery).instances('orders');

  it("has a gateway replace the client's tenant headers", async () => {
    await start();
    const headers = { 'x-tenant-id': 'big', 'x-consistency-token': 'junk' };
    expect((await get(`${test.url}/orders?tenant=acme`, headers)).body).toBe('one');
    expect(one.received[0]?.headers['x-tenant-id']).toBe('acme');
    expect(carried(one)).toEqual(['x-tenant-id', 'x-tenant-signature']);
  });

  it('has a gateway forward a body that it has inflated', async () => {
    await start();
    const json = JSON.stringify({ item: 'x'.repeat(500) });
    const headers = { 'content-type': 'application/json', 'content-encoding': 'gzip' };
    await fetch(`${test.url}/orders?tenant=acme`, {
      method: 'POST',
      headers,
      body: gzipSync(json),
    });
    expect(String(one.received[0]?.body)).toBe(json);
    expect(one.received[0]?.headers['content-encoding']).toBeUndefined();
  });

  it('has a gateway stream an upload, and never send a part of one', async () => {
    await start();
    const body = 'x'.repeat(300_000);
    const upload = () => fetch(`${test.url}/orders?tenant=acme`, { method: 'PUT', body });
    expect(await (await upload()).text()).toBe('one');
    await two.stop();
    const { status } = await upload();
    expect(one.received.map((request) => request.body.length)).toEqual(
      status === 200 ? [300_000, 300_000] : [300_000],
    );
    expect([200, 503]).toContain(status);
  });

  it('does not repeat a write when the target of its redirect is down', async () => {
    await start();
    await own.stop();
    const url = redirect('http://orders', own.url, 303);
    const posts = [
      () => test.app.get(TenantHttp).fetch(url, { method: 'POST' }),
      () => firstValueFrom(test.app.get(HttpService).post(url)),
    ];
    for (const post of posts)
      await expect(test.as('acme', async () => void (await post()))).rejects.toThrow();
    expect([one.received.length, two.received.length]).toEqual([1, 1]);
  });

  it('takes an instance back after skipMs', async () => {
    await start({ skipMs: 50 });
    one.crashes = true;
    expect(await CLIENTS.fetch('acme')).toBe('two');
    one.crashes = false;
    await waitFor('the instance', async () => (await CLIENTS.fetch('acme')) === 'one');
  });

  it("follows a change of the tenant's record, and refuses a wrong one", async () => {
    await start();
    const dedicate = (orders: unknown) =>
      test.app.get(TenantManager).update('acme', { settings: { services: { orders } } });
    await dedicate(`${own.url}, ${two.url}`);
    expect(await test.as('acme', instances)).toEqual([own.url, two.url]);
    await dedicate(['orders-2:3000']);
    await expect(test.as('acme', instances)).rejects.toThrow('settings.services.orders');
    expect(await codeOf(() => test.app.get(ServiceDiscovery).instances('other'))).toBe(
      'OPTIONS_INVALID',
    );
  });

  it.each<[Partial<DiscoveryOptions>, string]>([
    [{ services: { orders: 'orders:3000' } }, 'services.orders must list'],
    [{ services: { orders: ['http://orders/api'] } }, 'services.orders must list'],
    [{ services: { Orders: [] } }, 'services.Orders must be named'],
    [{ dnsServers: ['consul'] }, 'dnsServers must list'],
    [{ skipMs: -1 }, 'skipMs'],
  ])('refuses to boot with %j', (options, problem) =>
    expect(start(options)).rejects.toThrow(problem),
  );

  describe('through DNS', () => {
    const SERVER_FAILURE = 2;
    const dns = createSocket('udp4');
    let records: Answer[] | undefined;
    let questions = 0;

    const a = (name: string, data: string): Answer => ({ type: 'A', name, data });
    const srv = ({ port }: Peer, priority: number): Answer => ({
      type: 'SRV',
      name: 'orders.test',
      data: { target: 'node.test', port, priority },
    });
    const startWith = (orders: string, refreshMs: number) =>
      start({ services: { orders }, refreshMs, dnsServers: [`127.0.0.1:${dns.address().port}`] });

    beforeAll(async () => {
      dns.on('message', (message, { port, address }) => {
        const query = decode(message);
        const [{ name, type }] = query.questions as [Answer];
        const answers = records?.filter((record) => record.name === name && record.type === type);
        questions++;
        // Available for recursion, or the resolver would take an empty answer for a referral.
        const flags = (1 << 7) | (records ? 0 : SERVER_FAILURE);
        dns.send(
          encode({ id: query.id, questions: query.questions, type: 'response', flags, answers }),
          port,
          address,
        );
      });
      await once(dns.bind(0, '127.0.0.1'), 'listening');
    });

    afterAll(() => dns.close());

    it('finds every A record, asks once, and takes them in turn', async () => {
      [records, questions] = [[a('orders.test', '127.0.0.2'), a('orders.test', '127.0.0.1')], 0];
      await startWith('dns+http://orders.test:3000', 600_000);
      const origins = ['http://127.0.0.1:3000', 'http://127.0.0.2:3000'];
      expect(await Promise.all([instances(), instances()])).toEqual([
        origins,
        origins.toReversed(),
      ]);
      expect(await instances()).toEqual(origins);
      expect(questions).toBe(1);
    });

    it('uses the SRV records of the best priority, and the others when those are down', async () => {
      records = [srv(own, 20), srv(one, 10), srv(two, 10), a('node.test', '127.0.0.1')];
      await startWith('srv+http://orders.test', 600_000);
      const call = () => CLIENTS.fetch('acme');
      expect((await times(4, call)).sort()).toEqual(['one', 'one', 'two', 'two']);
      await Promise.all([one.stop(), two.stop()]);
      expect(await call()).toBe('own');
    });

    it('follows a change, outlasts a failing server and forgets what is gone', async () => {
      records = [a('orders.test', '127.0.0.1')];
      await startWith(`dns+http://orders.test:${one.port}`, 1);
      expect(await CLIENTS.fetch('acme')).toBe('one');
      records = undefined;
      await waitFor('a failed look-up', async () => {
        expect(await CLIENTS.fetch('acme')).toBe('one');
        return test.logs.some((line) => line.includes('Could not resolve'));
      });
      records = [];
      await waitFor('the change', async () => (await instances()).length === 0);
      expect(await CLIENTS.fetch('acme')).toBe('DATA_SOURCE_UNAVAILABLE');
    });

    it("uses the system's resolver by default", async () => {
      await start({ services: { orders: `dns+http://localhost:${one.port}` } });
      expect(await CLIENTS.fetch('acme')).toBe('one');
    });
  });
});
