import { Inject, Injectable } from '@nestjs/common';
import { ClientProxy } from '@nestjs/microservices';
import { Cron, CronExpression } from '@nestjs/schedule';
import { InjectRepository } from '@nestjs/typeorm';
import { ForEachTenant } from 'nestjs-typeorm-tenancy';
import { lastValueFrom, timeout } from 'rxjs';
import { Repository } from 'typeorm';
import { optionalEnv } from '../../../common/src/env';
import { ORDER_PLACED, type OrderPlaced } from '../../../common/src/events';
import { Order } from './order.entity';

export const EVENTS = Symbol('EVENTS');

/** Sends each order's event at least once. The order's own row is the outbox. */
@Injectable()
export class OrderAnnouncer {
  constructor(
    @Inject(EVENTS) private readonly events: ClientProxy,
    @InjectRepository(Order, 'orders') private readonly orders: Repository<Order>,
  ) {}

  async announce({ id, totalCents }: Order): Promise<void> {
    const event: OrderPlaced = { orderId: id, totalCents };
    const sent = this.events.emit(ORDER_PLACED, event).pipe(timeout(5_000));
    await lastValueFrom(sent, { defaultValue: undefined });
    await this.orders.update({ id }, { announced: true });
  }

  /** For orders whose process died after the commit, or found the broker down. */
  @Cron(optionalEnv('JOBS_CRON') ?? CronExpression.EVERY_MINUTE, { waitForCompletion: true })
  @ForEachTenant()
  async announceMissed(): Promise<void> {
    const missed = await this.orders.find({ where: { announced: false }, take: 500 });
    for (const order of missed) await this.announce(order);
  }
}
