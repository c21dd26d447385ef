import { HttpModule, HttpService } from '@nestjs/axios';
import { Controller, Get } from '@nestjs/common';
import type { AxiosError } from 'axios';
import { TenantCarrier } from 'nestjs-typeorm-tenancy';
import { TenantHttp, TenantHttpModule } from 'nestjs-typeorm-tenancy/http';
import { firstValueFrom } from 'rxjs';
import { DataSource } from 'typeorm';
import { boot, sandbox, type TestApp } from '../support/app';
import { describeWith, sharedCluster } from '../support/servers';
import { KEY, Memo, owners, seed } from './fixtures';
import { carried, type Peer, redirect, startPeer } from './stand-ins';

const SIGNED = ['x-tenant-id', 'x-tenant-signature'];

function tokenAt(position: string, lifeMs = 60_000): string {
  const encoded = Buffer.from(position).toString('base64url');
  return `server-0001.${(Date.now() + lifeMs).toString(36)}.${encoded}`;
}

@Controller()
class BillingController {
  constructor(private readonly db: DataSource) {}

  @Get('read') read() {
    return owners(this.db);
  }

  @Get('write') async write() {
    await this.db.query('UPDATE memo SET owner = owner');
  }
}

describeWith('postgres', 'an outbound call', () => {
  let caller: TestApp, billing: TestApp;
  let listed: Peer, outsider: Peer;
  let a: string, b: string;

  interface Options {
    method?: string;
    headers?: Record<string, string>;
    body?: string;
  }

  const http = () => caller.app.get(HttpService);
  const token = () =>
    caller.app.get(TenantCarrier).headers({ audience: 'any' })['x-consistency-token'];
  const clients = {
    fetch: async (url: string, options?: Options) =>
      (await caller.app.get(TenantHttp).fetch(url, options)).text(),
    axios: async (url: string, { body: data, ...options }: Options = {}) =>
      (await firstValueFrom(http().request({ url, data, proxy: false, ...options })))
        .data as string,
  };

  beforeAll(async () => {
    const box = await sandbox(sharedCluster('postgres'));
    [a, b] = [box.id('a'), box.id('b')];
    const tenants = [{ id: a }, { id: b }];
    [listed, outsider] = [await startPeer('listed'), await startPeer('outsider')];
    const source = box.source({ isolation: 'schema', entities: [Memo], replicas: box.replicas });
    billing = await boot(
      {
        service: 'billing',
        signing: { keys: [KEY], required: true },
        tenants,
        dataSources: { default: source },
      },
      { listen: 'fastify', controllers: [BillingController] },
    );
    await seed(billing, [a, b]);
    const origins = { [billing.url]: 'billing', [listed.url]: 'listed' };
    caller = await boot(
      { signing: { keys: [KEY] }, tenants },
      { imports: [HttpModule, TenantHttpModule.forRootAsync({ useFactory: () => ({ origins }) })] },
    );
  });

  afterAll(() =>
    Promise.all([caller?.close(), billing?.close(), listed?.stop(), outsider?.stop()]),
  );

  describe.each(['fetch', 'axios'] as const)('through %s', (name) => {
    const call = clients[name];
    const callAsA = (url: string, options?: Options) => caller.as(a, () => call(url, options));

    it("reads each caller's own rows in a service that requires a signature", async () => {
      const asked = Array.from({ length: 40 }, (_, index) => (index % 2 ? a : b));
      const urls = [`${billing.url}/read`, redirect(listed.url, `${billing.url}/read`)];
      for (const url of urls) {
        expect(await Promise.all(asked.map((id) => caller.as(id, () => call(url))))).toEqual(asked);
      }
    });

    it('carries nothing to an origin that is not listed, directly or after a redirect', async () => {
      for (const url of [outsider.url, redirect(listed.url, outsider.url)]) {
        const answer = await caller.as(a, async () => {
          await call(`${listed.url}/?token=${tokenAt('1')}`);
          return call(url, { headers: { 'x-other': 'kept' } });
        });
        expect(answer).toBe('outsider');
        expect(carried(outsider)).toEqual([]);
        expect(outsider.received.at(-1)?.headers['x-other']).toBe('kept');
      }
      expect(carried(listed)).toEqual(['x-consistency-token', ...SIGNED]);
    });

    it('is not signed when an outsider redirects it to a listed origin', async () => {
      const back = redirect(outsider.url, listed.url);
      for (const url of [back, redirect(listed.url, back)]) {
        expect(await callAsA(url)).toBe('listed');
        expect(carried(listed)).toEqual([]);
      }
    });

    it('keeps the body through a 307, and drops it at a 303', async () => {
      const options = { method: 'POST', body: 'order', headers: { authorization: 'secret' } };
      await callAsA(redirect(listed.url, '/next', 307), options);
      expect(listed.received.at(-1)).toMatchObject({ ...options, url: '/next' });
      expect(carried(listed)).toEqual(SIGNED);
      await callAsA(redirect(listed.url, outsider.url, 303), options);
      expect(outsider.received.at(-1)).toMatchObject({ method: 'GET', body: '' });
      expect(outsider.received.at(-1)?.headers.authorization).toBeUndefined();
    });

    it('gives up on a loop of redirects', async () => {
      await expect(callAsA(redirect(listed.url, '#again'))).rejects.toThrow(/redirect/);
    });

    it("drops the caller's own tenant headers", async () => {
      const headers = { 'X-Tenant-ID': b, 'x-tenant-signature': 'v1', 'X-Consistency-Token': 'x' };
      await callAsA(listed.url, { headers });
      expect(listed.received.at(-1)?.headers['x-tenant-id']).toBe(a);
      expect(carried(listed)).toEqual(SIGNED);
      await call(listed.url, { headers });
      await callAsA(outsider.url, { headers });
      expect([carried(listed), carried(outsider)]).toEqual([[], []]);
    });

    it("takes the service's write into the request, and passes it on", async () => {
      const taken = await caller.as(a, async () => {
        expect(token()).toBeUndefined();
        await call(`${billing.url}/write`);
        await call(listed.url);
        return token();
      });
      expect(taken).toMatch(/^[\w-]{11}\.\w+\.[\w-]+$/);
      expect(listed.received.at(-1)?.headers['x-consistency-token']).toBe(taken);
      expect(await caller.as(a, token)).toBeUndefined();
    });

    it("takes a token from a redirect or an error, and never an outsider's", async () => {
      const given = tokenAt('1');
      const after = (url: string) =>
        caller.as(a, () => call(`${url}&token=${given}`).then(token, token));
      expect(await after(redirect(listed.url, outsider.url))).toBe(given);
      expect(await after(`${listed.url}/?status=500`)).toBe(given);
      expect(await after(`${outsider.url}/?status=200`)).toBeUndefined();
    });

    it('keeps the later of two writes, and the primary when their order is unknown', async () => {
      const write = (given: string) => call(`${listed.url}/?token=${given}`);
      const position = () => Buffer.from(token()!.split('.')[2]!, 'base64url').toString();
      await caller.as(a, async () => {
        await write(tokenAt('1'));
        await write(tokenAt('2', 30_000));
        expect(position()).toBe('2');
        await Promise.all([write(tokenAt('3')), write(tokenAt('4'))]);
        expect(position()).toBe('');
      });
    });
  });

  it("leaves axios's base URL, parameters, JSON and errors as they are", async () => {
    const config = { baseURL: listed.url, params: { status: 409 }, proxy: false as const };
    const failed = caller.as(a, () => firstValueFrom(http().post('/x', { item: 1 }, config)));
    const error = (await failed.catch((error: unknown) => error)) as AxiosError;
    expect(error.response).toMatchObject({ status: 409, data: 'listed' });
    expect(listed.received.at(-1)).toMatchObject({ url: '/x?status=409', body: '{"item":1}' });
    expect(carried(listed)).toEqual(SIGNED);
    expect(JSON.stringify(error)).not.toMatch(/signature/i);
  });

  it('goes by the URL that the last axios interceptor leaves', async () => {
    const { request } = http().axiosRef.interceptors;
    const id = request.use((config) => ({ ...config, url: outsider.url }));
    expect(await caller.as(a, () => clients.axios(listed.url))).toBe('outsider');
    request.eject(id);
    expect(carried(outsider)).toEqual([]);
  });

  it("does not let axios's fetch adapter follow a redirect with the headers", async () => {
    const url = redirect(listed.url, outsider.url);
    const config = { adapter: 'fetch', validateStatus: null };
    const { status } = await caller.as(a, () => firstValueFrom(http().get(url, config)));
    expect(status).toBe(302);
    expect(carried(listed)).toEqual(SIGNED);
  });

  it("honours fetch's Request, redirect mode and signal", () =>
    caller.as(a, async () => {
      const { fetch } = caller.app.get(TenantHttp);
      const url = redirect(listed.url, '/next', 307);
      expect((await fetch(new Request(url, { method: 'PUT', body: 'x' }))).redirected).toBe(true);
      expect(listed.received.at(-1)).toMatchObject({ method: 'PUT', url: '/next', body: 'x' });
      expect((await fetch(url, { redirect: 'manual' })).status).toBe(307);
      await expect(fetch(url, { redirect: 'error' })).rejects.toThrow('redirect');
      await expect(fetch(url, { signal: AbortSignal.abort() })).rejects.toThrow('abort');
    }));

  it.each(['billing:3000', 'http://billing/api', 'http://*.internal', 'http://u:secret@billing'])(
    'refuses to boot with the origin %s',
    async (origin) => {
      const imports = [TenantHttpModule.forRoot({ origins: { [origin]: 'billing' } })];
      await expect(boot({ tenants: [] }, { imports })).rejects.toThrow(
        'entry 1 of origins must be',
      );
    },
  );
});
