import {
  All,
  type CanActivate,
  Controller,
  type ExecutionContext,
  Get,
  Query,
  UseGuards,
} from '@nestjs/common';
import { JwtModule, JwtService } from '@nestjs/jwt';
import {
  fromHeader,
  SharedEntity,
  type TenancyOptions,
  TenantManager,
  TenantScoped,
} from 'nestjs-typeorm-tenancy';
import { DataSource, Entity, PrimaryColumn } from 'typeorm';
import { KEY, outcomeOf } from '../http/fixtures';
import { boot, sandbox, type TestApp } from '../support/app';
import { Item } from '../support/item';
import { describeWith, sharedCluster } from '../support/servers';

@Entity()
@SharedEntity()
class Account {
  @PrimaryColumn() id: number;
}

const plainJwt = new JwtService({ secret: KEY });

/** Like passport-jwt, it knows nothing of tenants. */
class Guard implements CanActivate {
  canActivate(context: ExecutionContext) {
    const request = context.switchToHttp().getRequest();
    const { authorization, cookie } = request.headers;
    request.user = plainJwt.verify((authorization ?? cookie).replace(/^Bearer |^jwt=/, ''));
    return true;
  }
}

/** Stands for a guard that has found a valid token, wherever that was. */
class AnyGuard implements CanActivate {
  canActivate(context: ExecutionContext) {
    context.switchToHttp().getRequest().user = { sub: 1 };
    return true;
  }
}

@Controller()
class Routes {
  constructor(
    private readonly jwt: JwtService,
    private readonly db: DataSource,
  ) {}

  @Get('login') @TenantScoped({ authorize: false }) async logIn(
    @Query('central') central?: string,
  ) {
    await this.db.manager.find(Item);
    if (central)
      await this.db.manager.save(Account, { id: 1 }).then(() => this.db.manager.find(Account));
    return this.jwt.signAsync({ sub: 1 });
  }
  @Get('link') @TenantScoped({ authorize: false }) link(@Query('token') token: string) {
    return this.jwt.verify(token) && 'accepted';
  }
  @Get('refresh') @TenantScoped({ authorize: false }) async refresh(@Query('token') token: string) {
    return this.jwt.sign({ sub: (await this.jwt.verifyAsync(token)).sub });
  }
  @Get('me') @UseGuards(Guard) me() {
    return 'accepted';
  }
  @All('any') @UseGuards(AnyGuard) any() {
    return 'accepted';
  }
}

describeWith('postgres', 'a token of a plain JwtModule', () => {
  let test: TestApp;

  async function start(more: TenancyOptions = {}) {
    const box = await sandbox(sharedCluster('postgres'));
    const signOptions = { header: { alg: 'HS256', kid: 'first' } };
    test = await boot(
      {
        tenants: [{ id: 'a' }, { id: 'b' }],
        resolvers: [fromHeader()],
        authorize: (_, { user }) => user !== undefined,
        dataSources: { default: box.source({ isolation: 'row', entities: [Item, Account] }) },
        ...more,
      },
      {
        listen: 'express',
        imports: [JwtModule.register({ secret: KEY, signOptions })],
        controllers: [Routes],
      },
    );
  }
  const ask = (tenant: string, path: string, headers = {}) =>
    outcomeOf(`${test.url}/${path}`, { 'x-tenant-id': tenant, ...headers });
  const uses = (tenant: string, token: string) =>
    Promise.all([
      ask(tenant, 'me', { authorization: `Bearer ${token}` }),
      ask(tenant, 'me', { cookie: `jwt=${token}` }),
      ask(tenant, `link?token=${token}`),
    ]).then((outcomes) => [...new Set(outcomes)].join());

  afterEach(() => test.close());

  it("is its tenant's alone if the log-in used only that tenant's data, and so is its successor", async () => {
    await start();
    const first = await ask('a', 'login');
    for (const token of [first, await ask('a', `refresh?token=${first}`)])
      expect([await uses('a', token), await uses('b', token)]).toEqual([
        'accepted',
        'TENANT_FORBIDDEN',
      ]);
    expect(plainJwt.decode(first, { complete: true })).toMatchObject({
      header: { kid: 'first' },
      payload: { sub: 1 },
    });
    await test.app.get(TenantManager).remove('a', { drop: true });
    await test.app.get(TenantManager).create({ id: 'a' });
    expect([await uses('a', first), await uses('a', await ask('a', 'login'))]).toEqual([
      'TENANT_FORBIDDEN',
      'accepted',
    ]);
  });

  it('is found wherever a guard may take it from', async () => {
    await start();
    const [token, ofB] = [await ask('a', 'login'), await ask('b', 'login')];
    const json = { 'content-type': 'application/json' };
    const ways: Record<string, { query?: string; headers?: object; body?: string }> = {
      'a signed cookie': { headers: { cookie: `jwt=s%3A${token}.signature` } },
      'a header': { headers: { 'x-access-token': token } },
      'the query': { query: `?token=${token}` },
      'the body': { headers: json, body: JSON.stringify({ refreshToken: token }) },
      'beside another': { headers: { authorization: `Bearer ${token} ${ofB}` } },
      'behind another': { headers: { authorization: 'eyJ', cookie: `jwt=${token}` } },
    };
    const accepted = [];
    for (const [way, { query = '', headers, body }] of Object.entries(ways)) {
      const init = { method: 'POST', headers: { 'x-tenant-id': 'b', ...headers }, body };
      if ((await fetch(`${test.url}/any${query}`, init)).status !== 403) accepted.push(way);
    }
    expect(accepted).toEqual([]);
    const referer = `http://a.example/?token=${token}`;
    expect(await ask('b', 'any', { authorization: `Bearer ${ofB}`, referer })).toBe('accepted');
  });

  it.each([
    ['the log-in used shared data', 'login?central=1', {}],
    ['sharedAccounts is set', 'login', { sharedAccounts: true }],
  ])('is left to authorize if %s', async (_, path, options) => {
    await start(options);
    expect(await uses('b', await ask('a', path))).toBe('accepted');
  });
});
