import { Module } from '@nestjs/common';
import { TenancyModule } from 'nestjs-typeorm-tenancy';
import { TenancyAdminModule } from 'nestjs-typeorm-tenancy/admin';
import { TenantDiscoveryModule } from 'nestjs-typeorm-tenancy/discovery';
import { TenantHttpModule } from 'nestjs-typeorm-tenancy/http';
import { TenancyMicroservicesModule } from 'nestjs-typeorm-tenancy/microservices';
import { TenancyOutboxModule } from 'nestjs-typeorm-tenancy/outbox';
import { env } from '../../common/src/env';
import { ServiceKeyGuard } from '../../common/src/service-key.guard';
import { StatusController } from '../../common/src/status.controller';
import { innerServiceTenancy } from '../../common/src/tenancy';
import { CreateOrders1760000000000 } from './migrations/1760000000000-create-orders';
import { CreateProducts1760000000000 } from './migrations/1760000000000-create-products';
import { MovesController } from './moves.controller';
import { OrdersModule } from './orders/orders.module';

const catalogUrl = env('CATALOG_URL');

@Module({
  imports: [
    TenancyModule.forRoot(
      innerServiceTenancy('orders', [CreateOrders1760000000000], {
        // It has no isolation, so all tenants share it.
        catalog: {
          type: catalogUrl.startsWith('postgres') ? 'postgres' : 'mariadb',
          url: catalogUrl,
          autoLoadEntities: true,
          migrations: [CreateProducts1760000000000],
          migrationsRun: true,
        },
      }),
    ),
    TenantDiscoveryModule.forRoot({ services: { billing: env('BILLING_ADDRESSES') } }),
    TenantHttpModule.forRoot({}),
    TenancyMicroservicesModule.forRoot(),
    TenancyOutboxModule.forRoot({ dataSources: ['orders'] }),
    TenancyAdminModule.forRoot({ path: 'admin/orders', guards: [ServiceKeyGuard], console: true }),
    OrdersModule,
  ],
  controllers: [StatusController, MovesController],
})
export class AppModule {}
