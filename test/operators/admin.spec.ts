import {
  type CanActivate,
  type ExecutionContext,
  Inject,
  Injectable,
  Module,
  ValidationPipe,
} from '@nestjs/common';
import { fromHeader, TenantContext, type TenantRequest } from 'nestjs-typeorm-tenancy';
import { TenancyAdminModule } from 'nestjs-typeorm-tenancy/admin';
import type { MigrationInterface, QueryRunner } from 'typeorm';
import { boot, type Sandbox, sandbox, type TestApp } from '../support/app';
import { describeWith, sharedCluster } from '../support/servers';

const SECRET = 'hunter2-s3cret';

@Module({ providers: [{ provide: 'TOKEN', useValue: 'operator' }], exports: ['TOKEN'] })
class AuthModule {}

@Injectable()
class OperatorGuard implements CanActivate {
  constructor(@Inject('TOKEN') private readonly token: string) {}

  canActivate(context: ExecutionContext): boolean {
    return context.switchToHttp().getRequest().headers.authorization === this.token;
  }
}

describe('mounting the admin module', () => {
  it.each([
    ['no options', undefined],
    ['no guards', {}],
    ['an empty list', { guards: [] }],
    ['a guard that a circular import left undefined', { guards: [undefined] }],
    ['a class that is no guard', { guards: [OperatorGuard, AuthModule] }],
  ])('is refused with %s', (_, options) => {
    expect(() => TenancyAdminModule.forRoot(options as never)).toThrow(/guards must list/);
  });
});

describeWith('postgres', 'the admin API', () => {
  describe.each([
    ['express', false],
    ['express', true],
    ['fastify', false],
    ['fastify', true],
  ] as const)('on %s (global pipe and prefix: %s)', (listen, customised) => {
    const base = customised ? '/api/ops' : '/admin/tenancy';
    let test: TestApp;
    let box: Sandbox;
    let failIn: string | undefined;

    class Notes1700000000000 implements MigrationInterface {
      async up(runner: QueryRunner) {
        const [{ name }] = await runner.query('SELECT current_schema() AS name');
        if (name === failIn) throw new Error(`no luck at postgres://me:${SECRET}@db/x`);
        await runner.query('CREATE TABLE note (text text)');
      }
      down = (runner: QueryRunner) => runner.query('DROP TABLE note');
    }

    async function call(method: string, path: string, body?: unknown, headers = {}) {
      const response = await fetch(test.url + base + path, {
        method,
        body: body === undefined ? undefined : JSON.stringify(body),
        headers: {
          authorization: 'operator',
          ...(body === undefined ? {} : { 'content-type': 'application/json' }),
          ...headers,
        },
      });
      const text = await response.text();
      expect(text).not.toContain(SECRET);
      expect(text).not.toContain(box.role.password);
      return { status: response.status, body: text ? JSON.parse(text) : undefined };
    }
    const ids = async (query: string) =>
      (await call('GET', `/tenants?${query}`)).body.items.map(({ id }: { id: string }) => id);
    const notes = (id: string) => test.as(id, () => test.db.query('SELECT text FROM note'));

    beforeAll(async () => {
      box = await sandbox(sharedCluster('postgres'));
      test = await boot(
        {
          resolvers: [
            fromHeader('x-tenant-id'),
            (request: TenantRequest) => (request.params as { id?: string } | undefined)?.id,
          ],
          authorize: () => false,
          tenants: [
            { id: 'acme', name: 'Acme 100%', settings: { plan: 'pro', mail: { key: SECRET } } },
            { id: 'globex', name: 'Big Acme rival' },
            { id: 'initech', status: 'suspended' },
          ],
          seed: async ({ id }) => {
            if (id === 'unlucky') throw Object.assign(new Error(SECRET), { statusCode: 418 });
            const seen = test.app.get(TenantContext).require().id;
            await test.db.query('INSERT INTO note VALUES ($1)', [seen]);
          },
          dataSources: {
            default: box.source({
              isolation: 'schema',
              synchronize: false,
              migrationsRun: true,
              migrations: [Notes1700000000000],
            }),
          },
        },
        {
          listen,
          imports: [
            TenancyAdminModule.forRoot({
              imports: [AuthModule],
              guards: [OperatorGuard],
              visibleSettings: ['plan'],
              path: customised ? 'ops' : undefined,
            }),
          ],
          configure: (app) =>
            customised &&
            app.setGlobalPrefix('api').useGlobalPipes(
              new ValidationPipe({
                whitelist: true,
                forbidNonWhitelisted: true,
                transform: true,
              }),
            ),
        },
      );
    });

    afterAll(() => test?.close());

    it('searches by id or name, and pages', async () => {
      expect(await ids('')).toEqual(['acme', 'globex', 'initech']);
      expect(await ids('search=ACME')).toEqual(['acme', 'globex']);
      expect(await ids('search=%25')).toEqual(['acme']);
      expect(await ids('status=suspended')).toEqual(['initech']);
      expect((await call('GET', '/tenants?limit=1&offset=1')).body).toMatchObject({
        items: [{ id: 'globex' }],
        total: 3,
      });
    });

    it('documents its routes, and keeps each behind the guard', async () => {
      const { body: document } = await call('GET', '/openapi.json');
      expect(document.servers).toEqual([{ url: base }]);
      for (const [, name] of JSON.stringify(document).matchAll(/schemas\/(\w+)/g))
        expect(document.components.schemas).toHaveProperty([name]);
      const routes = Object.entries<object>(document.paths).flatMap(([path, item]) =>
        Object.keys(item)
          .filter((key) => key !== 'parameters')
          .map((method) => [method.toUpperCase(), path.replace('{id}', 'acme')] as const),
      );
      expect(routes).toHaveLength(28);
      for (const [method, path] of [...routes, ['GET', '/openapi.json'] as const]) {
        const { status } = await call(method, path, undefined, { authorization: 'guest' });
        expect([method, path, status]).toEqual([method, path, 403]);
      }
    });

    it.each(['acme', 'initech', 'nobody', 'not an id'])(
      'takes a tenant through its life in requests that name the tenant "%s"',
      async (named) => {
        const send = (method: string, path: string, body?: unknown) =>
          call(method, path, body, { 'x-tenant-id': named });
        const created = await send('POST', '/tenants', { id: 'New', settings: { plan: 'free' } });
        expect(created).toMatchObject({ status: 201, body: { id: 'New', status: 'active' } });
        expect(await notes('new')).toEqual([{ text: 'New' }]);
        expect((await send('POST', '/tenants', { id: 'new' })).status).toBe(409);
        expect((await send('PATCH', '/tenants/new', { name: 'Renamed' })).body).toMatchObject({
          name: 'Renamed',
          settings: { plan: 'free' },
        });
        expect((await send('POST', '/tenants/new/suspend')).body.status).toBe('suspended');
        await expect(notes('new')).rejects.toThrow('TENANT_SUSPENDED');
        expect((await send('POST', '/tenants/new/resume')).body.status).toBe('active');
        expect((await send('DELETE', '/tenants/new?drop=true')).status).toBe(204);
        expect((await send('GET', '/tenants/new')).body.code).toBe('TENANT_UNKNOWN');
      },
    );

    it('keeps the data of a removed tenant, and adopts it only when told to', async () => {
      await call('POST', '/tenants', { id: 'kept' });
      await test.as('kept', () => test.db.query("INSERT INTO note VALUES ('old')"));
      await call('DELETE', '/tenants/kept?drop=false');
      expect((await call('POST', '/tenants', { id: 'kept' })).status).toBe(409);
      expect((await call('POST', '/tenants?adopt=true', { id: 'kept' })).status).toBe(201);
      expect(await notes('kept')).toContainEqual({ text: 'old' });
      await call('DELETE', '/tenants/kept?drop=true');
    });

    it('reverts, reports and runs migrations, and leaves the cause of a failure to the log', async () => {
      const migration = 'Notes1700000000000';
      const states = async (...args: Parameters<typeof call>) =>
        (await call(...args)).body.results.map(({ status }: { status: string }) => status);
      const tenants = ['acme', 'globex'];
      expect(await states('POST', '/migrations/revert', { tenants, migration })).toEqual([
        'reverted',
        'reverted',
      ]);
      expect(await states('POST', '/migrations/run', { dryRun: true })).toEqual([
        'pending',
        'pending',
        'current',
      ]);
      expect(await states('GET', '/migrations?tenants=acme,initech')).toEqual([
        'pending',
        'current',
      ]);
      failIn = 'tenant_acme';
      expect((await call('POST', '/migrations/run', { tenants })).body).toMatchObject({
        ok: false,
        results: [
          { status: 'failed', error: expect.stringContaining('log') },
          { status: 'migrated' },
        ],
      });
      expect(test.logs.join('\n')).toContain('"acme": no luck at postgres://me:***@db/x');
      failIn = undefined;
      expect((await call('POST', '/migrations/run', {})).body.ok).toBe(true);
      expect(await notes('acme')).toEqual([]);
    });

    it('returns no password, no hidden setting and nothing that a seed hook threw', async () => {
      expect((await call('GET', '/tenants/acme')).body).toMatchObject({
        settings: { plan: 'pro' },
        hiddenSettings: ['mail'],
      });
      expect((await call('POST', '/tenants', { id: 'unlucky' })).status).toBe(500);
      const { database } = box;
      const url = sharedCluster('postgres').primary.url({
        database,
        user: 'none',
        password: SECRET,
      });
      const refused = await call('POST', '/tenants', {
        id: 'own',
        dataSources: { default: { url } },
      });
      expect(refused.status).toBeGreaterThanOrEqual(500);
      await notes('globex');
      expect((await call('GET', '/stats')).body.pools).toContainEqual(
        expect.objectContaining({ source: 'default', role: 'primary', database }),
      );
    });

    it('answers bad input with a 400 that names the field', async () => {
      const placed = (placement: object) => ({ id: 'x', dataSources: { default: placement } });
      const cases: [string, string, unknown, string][] = [
        ['GET', '/tenants?limit=0', undefined, 'query.limit'],
        ['GET', '/tenants?limit=501', undefined, 'query.limit'],
        ['GET', '/tenants?offset=-1', undefined, 'query.offset'],
        ['GET', '/tenants?search=a&search=b', undefined, 'query.search'],
        ['GET', '/tenants/a%20b', undefined, 'tenant id'],
        ['DELETE', '/tenants/acme?drop=yes', undefined, 'query.drop'],
        ['POST', '/tenants', undefined, 'body'],
        ['POST', '/tenants', [], 'body'],
        ['POST', '/tenants', {}, 'tenant.id'],
        ['POST', '/tenants', { id: 7 }, 'tenant.id'],
        ['POST', '/tenants', { id: 'x', status: 'active' }, 'tenant.status'],
        ['POST', '/tenants', { id: 'x', name: 'n'.repeat(201) }, 'tenant.name'],
        ['POST', '/tenants', { id: 'x', settings: { a: 'n'.repeat(70_000) } }, 'tenant.settings'],
        ['POST', '/tenants', placed({ isolation: 'none' }), 'default.isolation'],
        ['POST', '/tenants', placed({ url: `nonsense:${SECRET}` }), 'default.url'],
        ['PATCH', '/tenants/acme', { id: 'other' }, 'changes.id'],
        ['PATCH', '/tenants/acme', { name: 5 }, '.name'],
        ['PATCH', '/tenants/acme', { dataSources: { default: { url: SECRET } } }, 'default.url'],
        ['GET', '/migrations?dataSources=nope', undefined, 'query.dataSources'],
        ['POST', '/migrations/run', { dryrun: true }, 'body.dryrun'],
        ['POST', '/migrations/run?dryRun=true', {}, 'query'],
        ['POST', '/migrations/run', { tenants: 'acme' }, 'body.tenants'],
        ['POST', '/migrations/run', { concurrency: 1.5 }, 'body.concurrency'],
        ['POST', '/migrations/revert', {}, 'body.migration'],
        ['POST', '/migrations/revert', { migration: 'Nope' }, 'body.migration'],
      ];
      for (const [method, path, body, field] of cases) {
        expect({ path, ...(await call(method, path, body)) }).toMatchObject({
          path,
          status: 400,
          body: { message: expect.stringContaining(field) },
        });
      }
      expect(await ids('')).toEqual(['acme', 'globex', 'initech']);
    });
  });
});
