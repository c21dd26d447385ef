import { Controller, Get } from '@nestjs/common';
import { EventPattern, Payload } from '@nestjs/microservices';
import { TenantScoped } from 'nestjs-typeorm-tenancy';
import { ORDER_PLACED, type OrderPlaced } from '../../../common/src/events';
import { InvoicesService } from './invoices.service';

@Controller()
@TenantScoped()
export class InvoicesController {
  constructor(private readonly invoices: InvoicesService) {}

  @EventPattern(ORDER_PLACED)
  onOrderPlaced(@Payload() event: OrderPlaced) {
    return this.invoices.createFor(event);
  }

  @Get('invoices')
  list() {
    return this.invoices.listNewest();
  }

  @Get('credit')
  async credit() {
    return { availableCents: await this.invoices.availableCreditCents() };
  }
}
