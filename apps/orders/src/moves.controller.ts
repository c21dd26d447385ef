import { Controller, Param, Post, UseGuards } from '@nestjs/common';
import { TenantTransfer } from 'nestjs-typeorm-tenancy';
import { ServiceKeyGuard } from '../../common/src/service-key.guard';

/** A tenant is moved by the service that has its tables. */
@Controller('moves')
@UseGuards(ServiceKeyGuard)
export class MovesController {
  constructor(private readonly transfer: TenantTransfer) {}

  /** Gives a tenant's orders a database of their own. All instances go on taking orders. */
  @Post(':id')
  async toOwnDatabase(@Param('id') id: string) {
    const [move] = await this.transfer.move(
      id,
      { orders: { isolation: 'database' } },
      { dropOld: true },
    );
    return { move };
  }
}
