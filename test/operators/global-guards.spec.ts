// Runs the recipe of docs/console.md for a global guard that needs a tenant.

import { type CanActivate, Controller, Get, type Type } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { fromHeader } from 'nestjs-typeorm-tenancy';
import { startWithAdmin } from '../fleet/world';
import { docExample } from '../support/doc-example';

@Controller('admin/tenancy/of-the-app')
class LookAlike {
  @Get() get() {}
}

it.each(['express', 'fastify'] as const)(
  "isAdminRoute() lets an operator past a global guard, and no one past the admin API's, on %s",
  async (listen) => {
    const { MemberGuard } = docExample<{ MemberGuard: Type<CanActivate> }>(
      'console.md',
      'member.guard.ts',
    );
    const { url, call } = await startWithAdmin(
      { tenants: [{ id: 'a' }], resolvers: [fromHeader('x-tenant-id')], authorize: 'none' },
      {
        listen,
        admin: { console: true },
        controllers: [LookAlike],
        providers: [{ provide: APP_GUARD, useClass: MemberGuard }],
      },
    );
    for (const path of ['/tenants', '/history']) {
      expect((await call('GET', path)).status).toBe(200);
      expect((await fetch(`${url}/admin/tenancy${path}`)).status).toBe(403);
    }
    expect((await call('GET', '/of-the-app')).body.code).toBe('TENANT_REQUIRED');
  },
);
