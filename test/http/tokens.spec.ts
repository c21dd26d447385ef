import {
  type CanActivate,
  Controller,
  type ExecutionContext,
  Get,
  Injectable,
  Query,
  UnauthorizedException,
  UseGuards,
} from '@nestjs/common';
import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host';
import { JwtModule, JwtService } from '@nestjs/jwt';
import {
  authorizeByToken,
  fromHeader,
  tenantJwtOptions,
  TenantManager,
  TenantScoped,
} from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { boot, codeOf, sandbox, type TestApp } from '../support/app';
import { describeWith, sharedCluster } from '../support/servers';
import { get, KEY, Memo, outcomeOf, owners, seed } from './fixtures';

const LINK = { secret: 'the-secret-of-e-mailed-links' };
const plainJwt = new JwtService({ secret: KEY });

/** Like passport-jwt, it checks the signature and knows nothing of tenants. */
function guardThatSets(property: string) {
  @Injectable()
  class Guard implements CanActivate {
    canActivate(context: ExecutionContext) {
      const request = context.switchToHttp().getRequest();
      request[property] = plainJwt.verify(request.headers.authorization.replace('Bearer ', ''));
      return true;
    }
  }
  return Guard;
}

@Controller()
class AccountController {
  constructor(
    private readonly jwt: JwtService,
    private readonly db: DataSource,
  ) {}

  @Get('login') @TenantScoped({ authorize: false }) logIn() {
    return this.jwt.signAsync({ id: 1 });
  }

  @Get('register') register() {
    return this.jwt.signAsync({ confirm: 1 }, LINK);
  }

  @Get('confirm') @TenantScoped({ authorize: false }) async confirm(@Query('hash') hash: string) {
    await this.jwt.verifyAsync(hash, LINK).catch(() => {
      throw new UnauthorizedException();
    });
    return owners(this.db);
  }

  @Get('memos') @UseGuards(guardThatSets('user')) memos() {
    return owners(this.db);
  }

  @Get('elsewhere') @UseGuards(guardThatSets('auth')) elsewhere() {
    return owners(this.db);
  }
}

describeWith('postgres', 'tokens of users whose ids collide', () => {
  const apps: TestApp[] = [];

  async function start(anonymous: boolean, jwtOptions = tenantJwtOptions({ secret: KEY })) {
    const box = await sandbox(sharedCluster('postgres'));
    const test = await boot(
      {
        tenants: [{ id: 'a' }, { id: 'b' }],
        resolvers: [fromHeader()],
        authorize: authorizeByToken({ anonymous }),
        dataSources: { default: box.source({ isolation: 'schema', entities: [Memo] }) },
      },
      {
        listen: 'express',
        imports: [JwtModule.register(jwtOptions)],
        controllers: [AccountController],
      },
    );
    apps.push(test);
    await seed(test, ['a', 'b']);
    const ask = (tenant: string, path: string, token?: string) =>
      outcomeOf(`${test.url}/${path}`, {
        'x-tenant-id': tenant,
        ...(token && { authorization: `Bearer ${token}` }),
      });
    return { ...test, ask };
  }

  let strict: Awaited<ReturnType<typeof start>>;
  let open: typeof strict;

  beforeAll(async () => void ([strict, open] = [await start(false), await start(true)]));
  afterAll(() => Promise.all(apps.map((app) => app.close())));

  it('accepts an access token for its own tenant only', async () => {
    for (const { ask } of [strict, open]) {
      const [ofA, ofB] = await Promise.all([ask('A', 'login'), ask('b', 'login')]);
      expect([await ask('a', 'memos', ofA), await ask('b', 'memos', ofB)]).toEqual(['a', 'b']);
      expect(await ask('b', 'memos', ofA)).toBe('TENANT_FORBIDDEN');
      expect(await ask('a', 'memos', plainJwt.sign({ id: 1 }))).toBe('TENANT_FORBIDDEN');
    }
  });

  it('accepts an e-mailed link for its own tenant only', async () => {
    const link = `confirm?hash=${await open.ask('a', 'register')}`;
    expect([await open.ask('a', link), await open.ask('b', link)]).toEqual(['a', '401']);
    expect(await open.ask('a', `confirm?hash=${plainJwt.sign({ confirm: 1 }, LINK)}`)).toBe('401');
  });

  it("shows that without these options A's link does work for B", async () => {
    const { ask } = await start(true, { secret: KEY });
    expect(await ask('b', `confirm?hash=${await ask('a', 'register')}`)).toBe('b');
  });

  it('refuses a request with no user by default, and names the decorator', async () => {
    const { status, body } = await get(`${strict.url}/register`, { 'x-tenant-id': 'a' });
    expect(status).toBe(403);
    expect(body).toContain('@TenantScoped({ authorize: false })');
  });

  it("does not take another tenant's token for an anonymous request", async () => {
    const token = await open.ask('a', 'login');
    expect(await open.ask('a', 'elsewhere', token)).toBe('a');
    expect(await open.ask('b', 'elsewhere', token)).toBe('TENANT_FORBIDDEN');
    for (const stale of [plainJwt.sign({ id: 1 }), 'not.a.token'])
      expect(plainJwt.decode(await open.ask('b', 'register', stale)).aud).toBe('tenant:b');
  });

  it('takes no message or socket for an anonymous request', () => {
    const verdicts = ['http', 'graphql', 'rpc', 'ws'].map((type) => {
      const executionContext = new ExecutionContextHost([]);
      executionContext.setType(type);
      const tenant = { id: 'a', name: 'a', status: 'active' } as const;
      return authorizeByToken({ anonymous: true })(tenant, { user: undefined, executionContext });
    });
    expect(verdicts).toEqual([true, true, false, false]);
  });

  it("refuses a removed tenant's token for a later one with the same id", async () => {
    const { app, ask } = strict;
    const manager = app.get(TenantManager);
    await manager.create({ id: 'shop' });
    const old = await ask('shop', 'login');
    await manager.remove('shop', { drop: true });
    await manager.create({ id: 'shop' });
    await seed(strict, ['shop']);
    expect(await ask('shop', 'memos', await ask('shop', 'login'))).toBe('shop');
    expect(await ask('shop', 'memos', old)).toBe('TENANT_FORBIDDEN');
  });

  it('neither signs nor verifies with no tenant', async () => {
    const jwt = strict.app.get(JwtService);
    const token = await strict.ask('a', 'login');
    expect(await codeOf(() => jwt.signAsync({ id: 1 }))).toBe('TENANT_REQUIRED');
    expect(await codeOf(() => jwt.verifyAsync(token))).toBe('TENANT_REQUIRED');
  });

  it("keeps the app's other options, and refuses an audience of its own", async () => {
    const options = tenantJwtOptions({ secret: KEY, signOptions: { issuer: 'shop' } });
    expect(JSON.stringify(options)).toContain('"issuer":"shop"');
    const token = await strict.as('a', () => new JwtService(options).sign({}));
    expect(plainJwt.decode(token)).toMatchObject({ iss: 'shop', aud: 'tenant:a' });
    const own = () => tenantJwtOptions({ verifyOptions: { audience: 'api' } });
    expect(await codeOf(own)).toBe('OPTIONS_INVALID');
  });
});
