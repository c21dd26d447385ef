import { ApolloDriver, type ApolloDriverConfig } from '@nestjs/apollo';
import {
  type ArgumentsHost,
  type CanActivate,
  Catch,
  Controller,
  type ExecutionContext,
  Get,
  Injectable,
  Scope,
  UnauthorizedException,
  UseFilters,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { GraphQLModule, Query, Resolver } from '@nestjs/graphql';
import { SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import {
  fromCookie,
  fromSubdomain,
  fromUser,
  TenantCarrier,
  TenantContext,
  TenantScoped,
} from 'nestjs-typeorm-tenancy';
import { defer, of } from 'rxjs';
import { io } from 'socket.io-client';
import { boot, codeOf, type TestApp } from '../support/app';
import { waitFor } from '../support/servers';
import { get, KEY, outcomeOf, PLATFORMS } from './fixtures';

let context: TenantContext;
let seen: string[];

const see = (where: string) => seen.push(`${where} ${context.get()?.id}`) > 0;

function requestOf(host: ArgumentsHost) {
  return host.getType<string>() === 'graphql' ? host.getArgByIndex(2).req : host.getArgByIndex(0);
}

@Injectable()
class SignIn implements CanActivate {
  async canActivate(call: ExecutionContext) {
    await new Promise(setImmediate);
    const request = requestOf(call);
    const tenantId = (request.handshake ?? request).headers.authorization;
    request.user = tenantId && { tenantId };
    if (request.url === '/thrown') throw new UnauthorizedException();
    return request.url !== '/denied';
  }
}

@Injectable()
class OfClass implements CanActivate {
  canActivate() {
    return see('class');
  }
}

@Injectable({ scope: Scope.REQUEST })
class PerRequest implements CanActivate {
  canActivate() {
    return see('scoped');
  }
}

const ofInstance = { canActivate: jest.fn(() => see('instance')) };
const refuse = { canActivate: () => Promise.reject(new UnauthorizedException()) };
const impersonate = {
  canActivate: (call: ExecutionContext) => Boolean((requestOf(call).user = { tenantId: 'b' })),
};

const lazy = [
  { canActivate: () => defer(() => of(see('observable'))) },
  { canActivate: () => Promise.resolve(defer(() => of(see('promised')))) },
  { canActivate: () => ({ then: (answer: (may: boolean) => void) => answer(see('thenable')) }) },
] as CanActivate[];
const lazyInterceptor = { intercept: () => defer(() => of(see('interceptor'))) };
const logEnd = {
  canActivate(call: ExecutionContext) {
    const response = call.switchToHttp().getResponse();
    return Boolean((response.raw ?? response).on('finish', () => see('finish')));
  },
};

@Catch()
class Report {
  catch(_error: unknown, host: ArgumentsHost) {
    see('filter');
    if (host.getType() === 'http') host.switchToHttp().getResponse().status(200).send('caught');
  }
}

@Controller()
class Pages {
  constructor(private readonly carrier: TenantCarrier) {}

  @Get('fail') @UseGuards(OfClass, ofInstance) @UseFilters(Report) fail() {
    see('handler');
    throw new Error('Failed');
  }

  @Get(['refused', 'thrown', 'denied']) @UseGuards(refuse) @UseFilters(new Report()) refused() {}

  @Get('other') @UseGuards(OfClass, impersonate, ofInstance) other() {
    see('handler');
  }

  @Get('open') @TenantScoped({ optional: true, authorize: false }) async open() {
    const needed = await codeOf(() => context.require());
    const sent = Object.keys(this.carrier.headers({ audience: 'billing' }));
    return { tenant: context.get()?.id, suspended: context.suspended()?.id, needed, sent };
  }

  @Get('lazy') @UseGuards(...lazy) @UseInterceptors(lazyInterceptor) lazy() {}

  @Get('logged') @UseGuards(logEnd) logged() {}

  @Get('optional') @TenantScoped({ optional: true }) optional() {}

  @Get('login') @TenantScoped({ authorize: false }) logIn() {}
}

@Controller('scoped')
class ScopedPages {
  @Get() @UseGuards(PerRequest) show() {}
}

@Resolver()
class Fields {
  @Query(() => String) @UseGuards(OfClass) @UseFilters(Report) fail() {
    throw new Error('Failed');
  }
}

@WebSocketGateway()
class Gateway {
  @SubscribeMessage('fail') @UseGuards(SignIn, OfClass) @UseFilters(Report) fail() {
    throw new Error('Failed');
  }
}

describe.each(PLATFORMS)('on %s', (listen) => {
  let test: TestApp;

  const as = (authorization: string) => ({ authorization });

  beforeAll(async () => {
    const records = [{ id: 'a' }, { id: 'b' }, { id: 'late', status: 'suspended' as const }];
    const tenants = {
      list: () => Promise.resolve(records),
      get: async (id: string) => {
        await new Promise(setImmediate);
        if (id === 'down') throw new Error('The store is down');
        return records.find((record) => record.id === id);
      },
    };
    const resolvers = [fromUser('tenantId'), fromCookie('tenant'), fromSubdomain('example.com')];
    const graphql = GraphQLModule.forRoot<ApolloDriverConfig>({
      driver: ApolloDriver,
      autoSchemaFile: true,
    });
    test = await boot(
      {
        tenants,
        resolvers,
        authorize: 'none',
        tenantCache: { ttlMs: 1 },
        signing: { keys: [KEY] },
      },
      {
        listen,
        imports: [graphql],
        controllers: [Pages, ScopedPages],
        providers: [Fields, Gateway, { provide: APP_GUARD, useClass: SignIn }],
      },
    );
    context = test.app.get(TenantContext);
  });

  beforeEach(() => void (seen = []));
  afterAll(() => test?.close());

  describe("the user's tenant", () => {
    it('is there for guards and interceptors that defer their work', async () => {
      await get(`${test.url}/lazy`, as('a'));
      expect(seen).toEqual(['observable a', 'promised a', 'thenable a', 'interceptor a']);
    });

    it('is there when the response finishes, as a request logger needs', async () => {
      await get(`${test.url}/logged`, as('a'));
      await waitFor('the response to finish', () => seen.length > 0);
      expect(seen).toEqual(['finish a']);
    });

    it('is there for later guards of every kind, and for the exception filter', async () => {
      await get(`${test.url}/fail`, as('a'));
      await get(`${test.url}/scoped`, as('b'));
      expect(seen).toEqual(['class a', 'instance a', 'handler a', 'filter a', 'scoped b']);
      expect(ofInstance.canActivate).toHaveBeenCalled();
    });

    it.each(['refused', 'thrown', 'denied'])(
      'is there for the filter when a later guard, or the sign-in guard itself, says no: %s',
      async (path) => {
        await get(`${test.url}/${path}`, as('b'));
        expect(seen).toEqual(['filter b']);
      },
    );

    it('follows a guard that replaces the user', async () => {
      await get(`${test.url}/other`, as('a'));
      expect(seen).toEqual(['class a', 'instance b', 'handler b']);
    });

    it('is missing where there is no user, or the tenant is refused', async () => {
      await get(`${test.url}/fail`, as('late'));
      await get(`${test.url}/refused`);
      expect(seen).toEqual(
        ['class', 'instance', 'filter', 'filter'].map((at) => `${at} undefined`),
      );
    });

    it('is there in GraphQL and on a socket too', async () => {
      const headers = { ...as('a'), 'content-type': 'application/json' };
      const body = JSON.stringify({ query: '{ fail }' });
      await fetch(`${test.url}/graphql`, { method: 'POST', headers, body });
      const socket = io(test.url, { extraHeaders: as('b'), forceNew: true }).emit('fail');
      await waitFor('the filter', () => seen.length >= 4).finally(() => socket.close());
      expect(seen).toEqual(['class a', 'filter a', 'class b', 'filter b']);
    });
  });

  describe('a route that opts out of refusals', () => {
    it.each([
      ["a removed tenant's cookie", { cookie: 'tenant=gone' }, 'TENANT_UNKNOWN'],
      ["a host that is no tenant's", { host: 'api.example.com' }, 'TENANT_UNKNOWN'],
      ['a malformed id', { cookie: 'tenant=a/b' }, 'TENANT_INVALID'],
      ['two tenants', { cookie: 'tenant=a', ...as('b') }, 'TENANT_INVALID'],
      ['a store that is down', as('down'), 'DATA_SOURCE_UNAVAILABLE'],
      ['a wrong signature', { 'x-tenant-id': 'a', 'x-tenant-signature': 'x' }, 'TENANT_FORBIDDEN'],
    ])('runs with no tenant for %s, which other routes refuse', async (_, headers, code) => {
      const answer = JSON.parse(await outcomeOf(`${test.url}/open`, headers));
      expect(answer).toEqual({ needed: code, sent: [] });
      for (const path of ['optional', 'login'])
        expect(await outcomeOf(`${test.url}/${path}`, headers)).toBe(code);
    });

    it('can name a suspended tenant, and has an active one as a log-in route does', async () => {
      const open = async (id: string) => JSON.parse(await outcomeOf(`${test.url}/open`, as(id)));
      expect(await open('late')).toEqual({
        suspended: 'late',
        needed: 'TENANT_SUSPENDED',
        sent: [],
      });
      expect(await open('a')).toEqual({ tenant: 'a', needed: 'no error', sent: ['x-tenant-id'] });
    });
  });
});
