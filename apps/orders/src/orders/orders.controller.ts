import { Body, Controller, Get, Post } from '@nestjs/common';
import { TenantScoped } from 'nestjs-typeorm-tenancy';
import { OrdersService } from './orders.service';
import { PlaceOrderDto } from './place-order.dto';

@Controller('orders')
@TenantScoped()
export class OrdersController {
  constructor(private readonly orders: OrdersService) {}

  @Post()
  place(@Body() order: PlaceOrderDto) {
    return this.orders.place(order);
  }

  @Get()
  list() {
    return this.orders.listNewest();
  }
}
