import { Agent, STATUS_CODES } from 'node:http';
import {
  type CallHandler,
  type CanActivate,
  Controller,
  type ExecutionContext,
  Get,
  Injectable,
  Param,
  UnauthorizedException,
  UseGuards,
  UseInterceptors,
  Version,
  VersioningType,
} from '@nestjs/common';
import { APP_GUARD, APP_INTERCEPTOR } from '@nestjs/core';
import {
  CurrentTenant,
  fromHeader,
  ReadOnly,
  TenancyError,
  type TenancyErrorCode,
  TenancyInterceptor,
  type Tenant,
  TenantContext,
  TenantScoped,
  UseDataSource,
} from 'nestjs-typeorm-tenancy';
import { of } from 'rxjs';
import { DataSource } from 'typeorm';
import { boot, portOf, sandbox, type TestApp } from '../support/app';
import { describeWith, sharedCluster } from '../support/servers';
import { statementLog } from '../support/statement-log';
import {
  get,
  isMember,
  member,
  Memo,
  outcomeOf,
  owners,
  PLATFORMS,
  seed,
  userOf,
} from './fixtures';

let steps: string[] = [];
const { statements, logger } = statementLog();

@Injectable()
class AuthGuard implements CanActivate {
  canActivate(context: ExecutionContext) {
    steps.push('guard');
    const request = context.switchToHttp().getRequest();
    if (request.headers.authorization === 'expired') throw new UnauthorizedException();
    request.user = userOf(request.headers.authorization);
    return true;
  }
}

@Injectable()
class DatabaseGuard implements CanActivate {
  constructor(private readonly db: DataSource) {}

  async canActivate() {
    steps.push(`guard read ${await owners(this.db)}`);
    return true;
  }
}

@Injectable()
class Cache {
  intercept(context: ExecutionContext, next: CallHandler) {
    steps.push('interceptor');
    return context.getHandler().name === 'cached' ? of('cached') : next.handle();
  }
}

@Controller()
class MemosController {
  constructor(
    private readonly db: DataSource,
    private readonly context: TenantContext,
  ) {}

  @Get(['memos', 'outside'])
  list() {
    steps.push('handler');
    return owners(this.db);
  }

  @Get('memos') @Version('2') async second() {
    return `v2 ${await owners(this.db)}`;
  }

  @Get('cached') cached() {}

  @Get('guarded') @UseGuards(DatabaseGuard) guarded() {}

  @Get('twice') @UseInterceptors(TenancyInterceptor) twice() {
    return owners(this.db);
  }

  @Get('login') @TenantScoped({ authorize: false }) login() {
    return owners(this.db);
  }

  @Get('tenant') tenant(@CurrentTenant() tenant?: Tenant) {
    return { tenant, frozen: Object.isFrozen(tenant) };
  }

  @Get('other/:id') other(@Param('id') id: string) {
    return this.context.run(id, () => owners(this.db));
  }

  @Get('fail/:code') fail(@Param('code') code: TenancyErrorCode) {
    throw new TenancyError(code, 'Why.', { cause: new Error('password') });
  }

  @Get('source/:name')
  @UseDataSource<{ params: { name: string } }>(({ request }) => request.params.name)
  async source() {
    return (await this.db.query('SELECT current_database() AS name'))[0].name;
  }
}

@Controller('reports')
@TenantScoped()
@ReadOnly()
class ReportsController {
  constructor(private readonly db: DataSource) {}

  @Get('port') port() {
    return portOf(this.db);
  }

  @UseDataSource('primary') @Get('primary') primary() {
    return portOf(this.db);
  }

  @Get('write') write() {
    return this.db.manager.save(Memo, { owner: 'nobody' });
  }

  @Get('static') static() {
    return 'static';
  }
}

describeWith('postgres', 'an HTTP request', () => {
  describe.each(PLATFORMS)('on %s', (listen) => {
    let test: TestApp;
    let a: string, b: string, suspended: string, catalog: string, api: string;
    let verdict: (() => unknown) | undefined;

    beforeAll(async () => {
      const cluster = sharedCluster('postgres');
      const box = await sandbox(cluster);
      [a, b, suspended] = [box.id('a'), box.id('b'), box.id('s')];
      catalog = await cluster.createDatabase('catalog');
      const { replicas } = box;
      test = await boot(
        {
          resolvers: [fromHeader()],
          authorize: async (tenant, context) => {
            await new Promise(setImmediate);
            steps.push('authorize');
            return verdict ? (verdict() as boolean) : isMember(tenant, context);
          },
          tenants: [{ id: a, name: 'A' }, { id: b }, { id: suspended, status: 'suspended' }],
          dataSources: {
            default: box.source({ isolation: 'schema', entities: [Memo], replicas, logger }),
            catalog: { type: 'postgres', url: cluster.primary.url({ database: catalog }) },
          },
        },
        {
          listen,
          controllers: [MemosController, ReportsController],
          providers: [
            { provide: APP_GUARD, useClass: AuthGuard },
            { provide: APP_INTERCEPTOR, useClass: Cache },
          ],
          configure: (app) =>
            app
              .setGlobalPrefix('api', { exclude: ['outside'] })
              .enableVersioning({ type: VersioningType.URI, defaultVersion: '1' }),
        },
      );
      api = `${test.url}/api/v1`;
      await seed(test, [a, b]);
      await cluster.waitUntilCaughtUp();
    });

    afterAll(() => test?.close());

    beforeEach(() => {
      [steps, verdict] = [[], undefined];
      statements.length = 0;
    });

    it('has its tenant under a prefix, outside it and in every version', async () => {
      expect(await outcomeOf(`${api}/memos`, member(a))).toBe(a);
      expect(await outcomeOf(`${test.url}/v1/outside`, member(b))).toBe(b);
      expect(await outcomeOf(`${test.url}/api/v2/memos`, member(b))).toBe(`v2 ${b}`);
      expect(await outcomeOf(`${api}/memos`, member(a.toUpperCase(), a))).toBe(a);
      expect(statements).toHaveLength(4);
    });

    it.each(['memos', 'twice'])(
      'is authorized once, between guards and interceptors',
      async (path) => {
        expect(await outcomeOf(`${api}/${path}`, member(a))).toBe(a);
        expect(steps.filter((step) => step !== 'handler')).toEqual([
          'guard',
          'authorize',
          'interceptor',
        ]);
      },
    );

    it("reaches no interceptor, a cache included, with one tenant's token and another's id", async () => {
      expect(await outcomeOf(`${api}/cached`, member(b, a))).toBe('TENANT_FORBIDDEN');
      expect(steps).toEqual(['guard', 'authorize']);
      expect(await outcomeOf(`${api}/cached`, member(b))).toBe('cached');
    });

    it.each<[TenancyErrorCode, number, () => string | string[] | undefined]>([
      ['TENANT_REQUIRED', 400, () => undefined],
      ['TENANT_REQUIRED', 400, () => ''],
      ['TENANT_INVALID', 400, () => "a'; DROP TABLE memo"],
      ['TENANT_INVALID', 400, () => 'x'.repeat(65)],
      ['TENANT_INVALID', 400, () => [a, b]],
      ['TENANT_UNKNOWN', 404, () => 'nobody'],
      ['TENANT_SUSPENDED', 403, () => suspended],
      ['TENANT_FORBIDDEN', 403, () => b],
    ])('gets %s and status %d before any SQL', async (code, statusCode, named) => {
      const tenant = named() === undefined ? {} : { 'x-tenant-id': named() };
      const { status, body } = await get(`${api}/memos`, { authorization: a, ...tenant });
      expect(status).toBe(statusCode);
      expect(JSON.parse(body)).toEqual({
        statusCode,
        code,
        error: STATUS_CODES[statusCode],
        message: expect.stringMatching(`^${code}: `),
      });
      expect(body).not.toContain('DROP');
      expect(statements).toEqual([]);
    });

    it.each([
      ['TENANT_EXISTS', 409],
      ['TRANSACTION_CONFLICT', 500],
      ['TRANSACTION_CLOSED', 500],
      ['TRANSACTION_ABORTED', 500],
      ['POOL_EXHAUSTED', 503],
      ['DATA_SOURCE_UNAVAILABLE', 503],
    ])('is told of %s with status %d, and not of its cause', async (code, statusCode) => {
      const { status, body } = await get(`${api}/fail/${code}`);
      const error = STATUS_CODES[statusCode];
      expect(status).toBe(statusCode);
      expect(JSON.parse(body)).toEqual({ statusCode, code, error, message: `${code}: Why.` });
    });

    it("cannot ask for a second tenant's data", async () => {
      const answer = await get(`${api}/other/${b}`, member(a));
      expect(answer).toMatchObject({ status: 500, outcome: 'TENANT_LOCKED' });
      expect(statements).toEqual([]);
    });

    it.each([1, 'true', {}, undefined])('is refused when authorize answers %p', async (answer) => {
      verdict = () => answer;
      expect(await outcomeOf(`${api}/memos`, member(a))).toBe('TENANT_FORBIDDEN');
    });

    it('is refused when authorize throws', async () => {
      verdict = () => Promise.reject(new Error('down'));
      expect(await outcomeOf(`${api}/memos`, member(a))).toBe('500');
      expect(steps).not.toContain('handler');
    });

    it('hears from the guards before it learns whether a tenant exists', async () => {
      expect(await outcomeOf(`${api}/memos`, member('nobody', 'expired'))).toBe('401');
    });

    it('skips authorize on a log-in route, but not the look-up', async () => {
      expect(await outcomeOf(`${api}/login`, { 'x-tenant-id': b })).toBe(b);
      expect(steps).not.toContain('authorize');
      expect(await outcomeOf(`${api}/login`, member(suspended))).toBe('TENANT_SUSPENDED');
      expect(await outcomeOf(`${api}/login`)).toBe('TENANT_REQUIRED');
    });

    it("lets a guard read the tenant's database", async () => {
      await get(`${api}/guarded`, member(b));
      expect(steps).toEqual(['guard', `guard read ${b}`, 'authorize', 'interceptor']);
      expect(await outcomeOf(`${api}/guarded`, member('nobody'))).toBe('TENANT_UNKNOWN');
    });

    it('inherits nothing from the last request on its socket', async () => {
      const agent = new Agent({ keepAlive: true, maxSockets: 1 });
      const answers = [];
      for (const headers of [member(a), member(b), {}]) {
        answers.push(await get(`${api}/memos`, headers, agent));
      }
      agent.destroy();
      expect(answers.map(({ outcome }) => outcome)).toEqual([a, b, 'TENANT_REQUIRED']);
      expect(answers.map(({ reusedSocket }) => reusedSocket)).toEqual([false, true, true]);
    });

    it('gives @CurrentTenant() a frozen tenant, or none', async () => {
      const tenant = { id: a, name: 'A', status: 'active' };
      expect(JSON.parse(await outcomeOf(`${api}/tenant`, member(a)))).toEqual({
        tenant,
        frozen: true,
      });
      expect(JSON.parse(await outcomeOf(`${api}/tenant`)).tenant).toBeUndefined();
    });

    it("follows a controller's decorators, and a method's over them", async () => {
      const { primary, replica } = sharedCluster('postgres');
      const port = (server: typeof primary) => new URL(server.url()).port;
      expect(await outcomeOf(`${api}/reports/port`, member(a))).toBe(port(replica));
      expect(await outcomeOf(`${api}/reports/primary`, member(a))).toBe(port(primary));
      expect(await outcomeOf(`${api}/reports/write`, member(a))).toBe('READ_ONLY_VIOLATION');
      expect(await outcomeOf(`${api}/reports/static`)).toBe('TENANT_REQUIRED');
    });

    it('can choose its data source', async () => {
      expect(await outcomeOf(`${api}/source/catalog`)).toBe(catalog);
      expect(await outcomeOf(`${api}/source/nope`)).toBe('DATA_SOURCE_UNKNOWN');
    });
  });
});
