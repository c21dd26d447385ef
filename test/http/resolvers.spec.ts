import {
  Controller,
  type ExecutionContext,
  Get,
  type INestApplication,
  Module,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import type { Request } from 'express';
import {
  CurrentTenant,
  fromCookie,
  fromDomain,
  fromHeader,
  fromParam,
  fromQuery,
  fromSubdomain,
  fromUser,
  TenancyModule,
  type Tenant,
} from 'nestjs-typeorm-tenancy';
import { boot } from '../support/app';
import { outcomeOf, PLATFORMS } from './fixtures';

@Controller()
class WhoController {
  @Get(['who', 'in/:tenant'])
  who(@CurrentTenant() tenant?: Tenant) {
    return tenant?.id ?? 'none';
  }
}

@Module({
  controllers: [WhoController],
  imports: [
    TenancyModule.forRoot({
      tenants: [{ id: 'acme' }, { id: 'globex' }, { id: '42' }],
      authorize: 'none',
      resolvers: [
        fromHeader('Tenant-ID'),
        fromSubdomain('example.com'),
        fromDomain({ 'Shop.Acme.test': 'acme' }),
        fromDomain((host) => Promise.resolve(host === 'globex.test' ? 'globex' : undefined)),
        fromParam('tenant'),
        fromQuery('tenant'),
        fromCookie('tenant'),
        fromUser('org'),
        (request) => request.headers['x-plain'],
        (request: Request) => Promise.resolve(request.query.own as string | undefined),
        (request: { user?: { team?: string } }) => request.user?.team,
      ],
    }),
  ],
})
class AppModule {}

async function start(platform: string, trustProxy: boolean): Promise<INestApplication> {
  const app: INestApplication =
    platform === 'fastify'
      ? await NestFactory.create(AppModule, new FastifyAdapter({ trustProxy }), { logger: false })
      : await NestFactory.create(AppModule, { logger: false });
  if (platform === 'express') (app as NestExpressApplication).set('trust proxy', trustProxy);
  app.useGlobalGuards({
    canActivate(context: ExecutionContext) {
      const request = context.switchToHttp().getRequest();
      request.user = JSON.parse(request.headers['x-user'] ?? 'null');
      return true;
    },
  });
  await app.listen(0, '127.0.0.1');
  return app;
}

describe.each(PLATFORMS)('resolvers on %s', (platform) => {
  let direct: INestApplication;
  let proxied: INestApplication;

  beforeAll(async () => {
    [direct, proxied] = [await start(platform, false), await start(platform, true)];
  });

  afterAll(() => Promise.all([direct.close(), proxied.close()]));

  it.each<[string, Record<string, string>, string]>([
    ['who', {}, 'none'],
    ['who', { 'tenant-id': 'acme' }, 'acme'],
    ['who', { 'x-tenant-id': 'acme' }, 'none'],
    ['who', { host: 'ACME.example.com.:8080' }, 'acme'],
    ['who', { host: 'www.example.com' }, 'none'],
    ['who', { host: 'example.com' }, 'none'],
    ['who', { host: 'acmeexample.com' }, 'none'],
    ['who', { host: 'acme.example.com.other.test' }, 'none'],
    ['who', { host: 'x.acme.example.com' }, 'TENANT_UNKNOWN'],
    ['who', { host: 'shop.acme.test' }, 'acme'],
    ['who', { host: 'globex.test:443' }, 'globex'],
    ['who', { host: 'constructor' }, 'none'],
    ['in/globex', {}, 'globex'],
    ['in/a%27b', {}, 'TENANT_INVALID'],
    ['who?tenant=acme', {}, 'acme'],
    ['who', { cookie: 'mytenant=globex; tenant="acme"' }, 'acme'],
    ['who', { 'x-user': '{"org":"acme"}' }, 'acme'],
    ['who', { 'x-user': '{"org":42}' }, '42'],
    ['who', { 'x-user': '{"org":{}}' }, 'TENANT_INVALID'],
    ['who', { 'x-plain': 'acme' }, 'acme'],
    ['who?own=globex', {}, 'globex'],
    ['who', { 'x-user': '{"team":"globex"}' }, 'globex'],
    ['in/acme?tenant=ACME', { host: 'acme.example.com', 'x-user': '{"org":"acme"}' }, 'acme'],
    ['who?tenant=acme&tenant=globex', {}, 'TENANT_INVALID'],
    ['who', { cookie: 'tenant=acme; tenant=globex' }, 'TENANT_INVALID'],
    ['in/acme', { 'tenant-id': 'globex' }, 'TENANT_INVALID'],
    ['who?own=acme', { host: 'globex.test' }, 'TENANT_INVALID'],
    ['who', { host: 'acme.example.com', 'x-user': '{"org":"globex"}' }, 'TENANT_INVALID'],
  ])('answer /%s and %j with %s', async (path, headers, expected) => {
    expect(await outcomeOf(`${await direct.getUrl()}/${path}`, headers)).toBe(expected);
  });

  it('believe a forwarded host only behind a trusted proxy', async () => {
    const headers = { host: 'acme.example.com', 'x-forwarded-host': 'globex.example.com' };
    expect(await outcomeOf(`${await direct.getUrl()}/who`, headers)).toBe('acme');
    expect(await outcomeOf(`${await proxied.getUrl()}/who`, headers)).toBe('globex');
  });
});

it('takes no resolver that answers with something other than an id', async () => {
  const test = await boot(
    {
      tenants: [{ id: '1' }],
      authorize: 'none',
      // @ts-expect-error A number is no id.
      resolvers: [(request: Request) => request.url.length],
    },
    { listen: 'express', controllers: [WhoController] },
  );
  const outcome = await outcomeOf(`${test.url}/who`).finally(test.close);
  expect(outcome).toBe('TENANT_INVALID');
});

it.each<[string, () => unknown]>([
  ['fromHeader', () => fromHeader('x tenant')],
  ['fromSubdomain', () => fromSubdomain('https://example.com')],
  ['fromSubdomain', () => fromSubdomain('example.com', { ignore: 'www' as never })],
  ['fromDomain', () => fromDomain('acme.test' as never)],
  ['fromParam', () => fromParam(undefined as never)],
  ['fromQuery', () => fromQuery('')],
  ['fromCookie', () => fromCookie('a=b')],
  ['fromUser', () => fromUser('')],
])('%s refuses a wrong argument by name', (name, create) => {
  expect(create).toThrow(`OPTIONS_INVALID: ${name}()`);
});
