import { Injectable } from '@nestjs/common';
import { Cron, CronExpression } from '@nestjs/schedule';
import { InjectRepository } from '@nestjs/typeorm';
import { ForEachTenant, ReadOnly, TenantSettings, UseDataSource } from 'nestjs-typeorm-tenancy';
import { Inbox } from 'nestjs-typeorm-tenancy/outbox';
import { LessThan, Repository } from 'typeorm';
import { optionalEnv } from '../../../common/src/env';
import type { OrderPlaced } from '../../../common/src/events';
import { servedBy } from '../../../common/src/served-by';
import type { ShopSettings } from '../../../common/src/shop-settings';
import { Invoice } from './invoice.entity';

const DAY_MS = 86_400_000;

@Injectable()
@UseDataSource('billing')
export class InvoicesService {
  constructor(
    @InjectRepository(Invoice, 'billing') private readonly invoices: Repository<Invoice>,
    private readonly settings: TenantSettings<ShopSettings>,
    private readonly inbox: Inbox,
  ) {}

  /** An event may come twice. The inbox's record commits with the invoice, so the second does nothing. */
  async createFor({ orderId, totalCents }: OrderPlaced): Promise<void> {
    const dueAt = new Date(Date.now() + this.settings.get().paymentDays * DAY_MS);
    await this.inbox.once('invoice', orderId, () =>
      this.invoices.insert({ orderId, totalCents, dueAt }),
    );
  }

  async availableCreditCents(): Promise<number> {
    const owed = (await this.invoices.sum('totalCents')) ?? 0;
    return this.settings.get().creditLimitCents - owed;
  }

  @ReadOnly()
  async listNewest() {
    const invoices = await this.invoices.find({ order: { createdAt: 'DESC' }, take: 100 });
    return { invoices, servedBy: await servedBy(this.invoices.manager) };
  }

  /** However many instances there are, each tenant's invoices are visited once. */
  @Cron(optionalEnv('JOBS_CRON') ?? CronExpression.EVERY_MINUTE, { waitForCompletion: true })
  @ForEachTenant({ once: true })
  async markOverdue(): Promise<void> {
    const late = { status: 'open' as const, dueAt: LessThan(new Date()) };
    await this.invoices.update(late, { status: 'overdue' });
  }
}
