import { Controller, Get, UseGuards } from '@nestjs/common';
import { type TenancyStats, TenantDataSources } from 'nestjs-typeorm-tenancy';
import { INSTANCE } from './served-by';
import { ServiceKeyGuard } from './service-key.guard';

export type InstanceStatus = { instance: string } & TenancyStats;

@Controller()
export class StatusController {
  constructor(private readonly dataSources: TenantDataSources) {}

  /** Asks no database: a restart would not mend one, and other tenants may still be served. */
  @Get('health')
  health() {
    return { status: 'ok' };
  }

  /** Behind a key, since the pools' names tell who the tenants are. */
  @Get('status')
  @UseGuards(ServiceKeyGuard)
  status(): InstanceStatus {
    return { instance: INSTANCE, ...this.dataSources.stats() };
  }
}
