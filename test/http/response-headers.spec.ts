import { Controller, type ExecutionContext, Get, Header, Post, UseGuards } from '@nestjs/common';
import {
  fromCookie,
  fromHeader,
  fromQuery,
  fromSubdomain,
  fromUser,
  type TenancyOptions,
  type TenantRequest,
} from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { boot, type BootOptions, sandbox, type TestApp } from '../support/app';
import { describeWith, sharedCluster } from '../support/servers';
import { get, KEY, Memo, PLATFORMS } from './fixtures';

const byApiKey = {
  canActivate(context: ExecutionContext) {
    const request = context.switchToHttp().getRequest();
    request.user = { tenantId: request.headers['x-api-key'] };
    return true;
  },
};

@Controller()
class Pages {
  constructor(private readonly db: DataSource) {}

  @Get() @UseGuards(byApiKey) show() {}

  @Get('own') @Header('Vary', 'Accept-Language') own() {}

  @Post() write() {
    return this.db.manager.save(Memo, { owner: 'a' });
  }
}

describe.each(PLATFORMS)('on %s', (listen) => {
  let test: TestApp;

  const start = async (options: TenancyOptions, configure?: BootOptions['configure']) => {
    const all = { tenants: [{ id: 'a' }], authorize: 'none' as const, ...options };
    test = await boot(all, { listen, controllers: [Pages], configure });
  };
  const varies = async (path = '', headers = {}) =>
    (await get(`${test.url}/${path}`, headers)).headers.vary?.toLowerCase().split(', ').sort();

  afterEach(() => test?.close());

  describe('Vary', () => {
    const own = async ({ headers }: TenantRequest) => {
      await new Promise(setImmediate);
      return headers['x-org'] as string;
    };

    it.each<[string, TenancyOptions, string[] | undefined]>([
      ['a header', { resolvers: [fromHeader('X-Shop')] }, ['x-shop']],
      ['a cookie', { resolvers: [fromCookie('tenant')] }, ['cookie']],
      ['the user', { resolvers: [fromUser('tenantId')] }, ['authorization', 'cookie', 'x-api-key']],
      ['a function', { resolvers: [own] }, ['authorization', 'cookie', 'x-api-key', 'x-org']],
      ['a signature', { signing: { keys: [KEY] } }, ['x-tenant-id', 'x-tenant-signature']],
      ['the URL', { resolvers: [fromQuery('t'), fromSubdomain('example.com')] }, undefined],
    ])('names what chooses the tenant, also if it is absent: %s', async (_, options, expected) => {
      await start(options);
      expect(await varies()).toEqual(expected);
    });

    it('names a forwarded host', async () => {
      await start({ resolvers: [fromSubdomain('example.com')] });
      expect(await varies('', { 'x-forwarded-host': 'a.example.com' })).toEqual([
        'x-forwarded-host',
      ]);
    });

    it("is added to the app's own, and is on a refusal too", async () => {
      await start({ resolvers: [fromHeader()] });
      expect(await varies('own')).toEqual(['accept-language', 'x-tenant-id']);
      expect(await varies('', { 'x-tenant-id': 'nobody' })).toEqual(['x-tenant-id']);
    });
  });

  describeWith('postgres', 'the consistency token', () => {
    it.each([
      [undefined, null],
      [{}, 'X-Consistency-Token'],
      [{ exposedHeaders: 'X-Total' }, 'X-Total, X-Consistency-Token'],
      [{ exposedHeaders: 'x-consistency-token' }, 'x-consistency-token'],
    ])('is exposed to other origins under the CORS options %j', async (cors, expected) => {
      const { source, replicas } = await sandbox(sharedCluster('postgres'));
      const dataSources = { default: source({ entities: [Memo], replicas }) };
      await start({ dataSources }, (app) => cors && app.enableCors(cors));
      const { headers } = await fetch(test.url, {
        method: 'POST',
        headers: { origin: 'http://web' },
      });
      expect(headers.has('x-consistency-token')).toBe(true);
      expect(headers.get('access-control-expose-headers')).toBe(expected);
    });
  });
});
