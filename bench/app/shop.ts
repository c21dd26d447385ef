import { Controller, Get, Inject, Injectable, Param, Post } from '@nestjs/common';
import { DataSource } from 'typeorm';
import { Payment, Purchase } from './entities';

/** The one service that every variant runs. They differ only in what `DataSource` is. */
@Injectable()
export class Shop {
  constructor(@Inject(DataSource) private readonly db: DataSource) {}

  find(id: number): Promise<Purchase | null> {
    return this.db.getRepository(Purchase).findOneBy({ id });
  }

  list(id: number): Promise<Purchase[]> {
    return this.db.getRepository(Purchase).find({
      where: { customer: { id } },
      relations: { customer: true },
      order: { id: 'ASC' },
    });
  }

  sleep(): Promise<unknown> {
    return this.db.query('SELECT pg_sleep(0.2)');
  }

  pay(id: number): Promise<Payment> {
    return this.db.transaction(async (manager) => {
      const { item, tenantId } = await manager.findOneByOrFail(Purchase, { id });
      return manager.save(Payment, { note: item, tenantId });
    });
  }
}

@Controller()
export class ShopController {
  constructor(private readonly shop: Shop) {}

  @Get('purchases/:id') find(@Param('id') id: string): Promise<Purchase | null> {
    return this.shop.find(Number(id));
  }

  @Get('customers/:id/purchases') list(@Param('id') id: string): Promise<Purchase[]> {
    return this.shop.list(Number(id));
  }

  @Post('purchases/:id/payments') pay(@Param('id') id: string): Promise<Payment> {
    return this.shop.pay(Number(id));
  }

  /** Holds a connection, for the noisy neighbour. */
  @Get('slow') slow(): Promise<unknown> {
    return this.shop.sleep();
  }
}
