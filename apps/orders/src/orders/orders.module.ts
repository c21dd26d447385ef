import { Module } from '@nestjs/common';
import { ClientsModule } from '@nestjs/microservices';
import { TypeOrmModule } from '@nestjs/typeorm';
import { eventTransport } from '../../../common/src/events';
import { CatalogModule } from '../catalog/catalog.module';
import { BillingClient } from './billing.client';
import { EVENTS, OrderAnnouncer } from './order-announcer';
import { Order } from './order.entity';
import { OrdersController } from './orders.controller';
import { OrdersService } from './orders.service';

@Module({
  imports: [
    TypeOrmModule.forFeature([Order], 'orders'),
    ClientsModule.register([{ name: EVENTS, ...eventTransport('orders', 'producer') }]),
    CatalogModule,
  ],
  controllers: [OrdersController],
  providers: [OrdersService, BillingClient, OrderAnnouncer],
})
export class OrdersModule {}
