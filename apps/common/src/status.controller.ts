import { createHash, timingSafeEqual } from 'node:crypto';
import { Controller, Get, Headers, UnauthorizedException } from '@nestjs/common';
import { type TenancyStats, TenantDataSources } from 'nestjs-typeorm-tenancy';
import { secret } from './env';
import { INSTANCE } from './served-by';

export const STATUS_HEADER = 'x-status-key';

export type InstanceStatus = { instance: string } & TenancyStats;

const digest = (text: string) => createHash('sha256').update(text).digest();

@Controller()
export class StatusController {
  private readonly key = digest(secret('STATUS_KEY'));

  constructor(private readonly dataSources: TenantDataSources) {}

  /** Asks no database: a restart would not mend one, and other tenants may still be served. */
  @Get('health')
  health() {
    return { status: 'ok' };
  }

  /** Behind a key, since the pools' names tell who the tenants are. */
  @Get('status')
  status(@Headers(STATUS_HEADER) key = ''): InstanceStatus {
    if (!timingSafeEqual(digest(key), this.key)) throw new UnauthorizedException();
    return { instance: INSTANCE, ...this.dataSources.stats() };
  }
}
