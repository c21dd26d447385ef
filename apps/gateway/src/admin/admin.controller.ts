import {
  BadRequestException,
  Body,
  ConflictException,
  Controller,
  Get,
  HttpException,
  NotFoundException,
  Param,
  Post,
  UseGuards,
} from '@nestjs/common';
import { TenantManager } from 'nestjs-typeorm-tenancy';
import { ServiceDiscovery } from 'nestjs-typeorm-tenancy/discovery';
import { secret } from '../../../common/src/env';
import { STATUS_HEADER } from '../../../common/src/service-key.guard';
import type { InstanceStatus } from '../../../common/src/status.controller';
import { NewUserDto } from '../accounts/credentials.dto';
import { AdminGuard, SignedInGuard } from '../accounts/guards';
import { UsersService } from '../accounts/users.service';

/** What the shop adds to the library's admin API, which is at /admin/tenancy. */
@Controller('admin')
@UseGuards(SignedInGuard, AdminGuard)
export class AdminController {
  private readonly statusKey = secret('STATUS_KEY');

  constructor(
    private readonly users: UsersService,
    private readonly tenants: TenantManager,
    private readonly discovery: ServiceDiscovery,
  ) {}

  @Post('users')
  async addUser(@Body() user: NewUserDto) {
    const tenantIds: string[] = [];
    for (const id of user.tenantIds) {
      const tenant = await this.tenants.get(id);
      if (!tenant) throw new BadRequestException(`No tenant has the id "${id}".`);
      // As the registry spells it, which is what `authorize` compares with.
      tenantIds.push(tenant.id);
    }
    if (await this.users.add({ ...user, tenantIds }, 'member'))
      return { email: user.email, tenantIds };
    throw new ConflictException('A user has this e-mail address already.');
  }

  /** Only orders can move its own tables, so this asks one of its instances. */
  @Post('tenants/:id/own-database')
  async giveOwnDatabase(@Param('id') given: string) {
    const tenant = await this.tenants.get(given);
    if (!tenant) throw new NotFoundException('No tenant has this id.');
    const [origin] = await this.discovery.instances('orders');
    const response = await fetch(`${origin}/moves/${tenant.id}`, {
      method: 'POST',
      headers: { [STATUS_HEADER]: this.statusKey },
      signal: AbortSignal.timeout(55_000),
      redirect: 'error',
    });
    const answer = (await response.json()) as object;
    if (!response.ok) throw new HttpException(answer, response.status);
    await this.tenants.update(tenant.id, { description: 'orders moved to a database' });
    return answer;
  }

  /** Pools belong to a process, so each shared instance is asked for its own. */
  @Get('instances')
  async instances() {
    const services = ['orders', 'billing'].map((service) => this.discovery.instances(service));
    const origins = (await Promise.all(services)).flat();
    const instances = await Promise.all(origins.map((origin) => this.statusOf(origin)));
    return { instances: instances.sort((a, b) => a.instance.localeCompare(b.instance)) };
  }

  private async statusOf(origin: string) {
    try {
      const response = await fetch(`${origin}/status`, {
        headers: { [STATUS_HEADER]: this.statusKey },
        signal: AbortSignal.timeout(5_000),
        redirect: 'error',
      });
      const status = (await response.json()) as InstanceStatus;
      return response.ok ? { ...status, up: true } : { instance: origin, up: false };
    } catch {
      return { instance: origin, up: false };
    }
  }
}
