import { randomUUID } from 'node:crypto';
import { Injectable, UnprocessableEntityException } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { ReadOnly, Transactional, UseDataSource } from 'nestjs-typeorm-tenancy';
import { Outbox } from 'nestjs-typeorm-tenancy/outbox';
import { Repository } from 'typeorm';
import { ORDER_PLACED, type OrderPlaced } from '../../../common/src/events';
import { servedBy } from '../../../common/src/served-by';
import { CatalogService } from '../catalog/catalog.service';
import { BillingClient } from './billing.client';
import { Order } from './order.entity';
import type { PlaceOrderDto } from './place-order.dto';

/** A singleton with an ordinary repository. Nothing here names a tenant or a connection. */
@Injectable()
@UseDataSource('orders')
export class OrdersService {
  constructor(
    @InjectRepository(Order, 'orders') private readonly orders: Repository<Order>,
    private readonly catalog: CatalogService,
    private readonly billing: BillingClient,
    private readonly outbox: Outbox,
  ) {}

  /** The calls to others come first, so that no transaction is open while they take their time. */
  async place({ sku, quantity }: PlaceOrderDto) {
    const totalCents = (await this.catalog.require(sku)).priceCents * quantity;
    if (totalCents > (await this.billing.availableCreditCents())) {
      throw new UnprocessableEntityException('This order would exceed the credit limit.');
    }
    return this.store(this.orders.create({ id: randomUUID(), sku, quantity, totalCents }));
  }

  @ReadOnly()
  async listNewest() {
    const orders = await this.orders.find({ order: { createdAt: 'DESC' }, take: 100 });
    return { orders, servedBy: await servedBy(this.orders.manager) };
  }

  @Transactional()
  async store(order: Order) {
    await this.orders.insert(order);
    const event: OrderPlaced = { orderId: order.id, totalCents: order.totalCents };
    await this.outbox.add(ORDER_PLACED, event);
    return { order, servedBy: await servedBy(this.orders.manager) };
  }
}
