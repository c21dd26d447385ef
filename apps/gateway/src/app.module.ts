import { Module } from '@nestjs/common';
import {
  fromSubdomain,
  fromUser,
  TenancyModule,
  type TenantResolver,
} from 'nestjs-typeorm-tenancy';
import { TenancyAdminModule } from 'nestjs-typeorm-tenancy/admin';
import { TenantDiscoveryModule } from 'nestjs-typeorm-tenancy/discovery';
import { env } from '../../common/src/env';
import { StatusController } from '../../common/src/status.controller';
import { shopTenancy } from '../../common/src/tenancy';
import { AccountsModule } from './accounts/accounts.module';
import { AdminGuard, SignedInGuard } from './accounts/guards';
import type { SignedIn } from './accounts/sessions.service';
import { AdminController } from './admin/admin.controller';
import { FirstRun } from './admin/first-run';
import { OrdersConsoleController } from './admin/orders-console.controller';
import { CreateUsers1760000000000 } from './migrations/1760000000000-create-users';
import { ProxyController } from './proxy.controller';
import { ServiceProxy } from './service-proxy';

const fromHost = fromSubdomain(env('SHOP_DOMAIN'));

/** A visitor who logs in, or an admin, acts for no tenant, at whichever host. */
const fromMembersHost: TenantResolver = (request) =>
  (request.user as SignedIn | undefined)?.role === 'member' ? fromHost(request) : undefined;

@Module({
  imports: [
    TenancyModule.forRoot({
      ...shopTenancy('gateway', {
        accounts: {
          type: 'postgres',
          url: env('ACCOUNTS_URL'),
          autoLoadEntities: true,
          migrations: [CreateUsers1760000000000],
          migrationsRun: true,
        },
      }),
      // No header is among these, so a client's X-Tenant-ID names nothing.
      resolvers: [fromMembersHost, fromUser('tenantId')],
      authorize: (tenant, { user }) => user?.tenantIds.includes(tenant.id),
    }),
    TenantDiscoveryModule.forRoot({
      services: { orders: env('ORDERS_ADDRESSES'), billing: env('BILLING_ADDRESSES') },
    }),
    TenancyAdminModule.forRoot({
      imports: [AccountsModule],
      guards: [SignedInGuard, AdminGuard],
      visibleSettings: ['paymentDays', 'creditLimitCents', 'services'],
      console: true,
    }),
    AccountsModule,
  ],
  controllers: [ProxyController, AdminController, OrdersConsoleController, StatusController],
  providers: [FirstRun, ServiceProxy],
})
export class AppModule {}
