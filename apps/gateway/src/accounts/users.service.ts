import { randomUUID } from 'node:crypto';
import { Injectable, Logger, type OnModuleInit } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { TenantManager } from 'nestjs-typeorm-tenancy';
import { Repository } from 'typeorm';
import type { NewUserDto } from './credentials.dto';
import { hashPassword } from './passwords';
import { User } from './user.entity';

@Injectable()
export class UsersService implements OnModuleInit {
  constructor(
    @InjectRepository(User, 'accounts') private readonly users: Repository<User>,
    private readonly tenants: TenantManager,
  ) {}

  /** A removed tenant's users must not become members of a later one with the same id. */
  onModuleInit(): void {
    this.tenants.fleetEvents.subscribe(({ type, tenant }) => {
      if (type === 'missed') Logger.error('Check that no user is a member of a removed tenant.');
      if (type !== 'removed') return;
      this.users
        .query(
          'UPDATE users SET tenant_ids = array_remove(tenant_ids, $1) WHERE $1 = ANY (tenant_ids)',
          [tenant.id],
        )
        .catch((error) => Logger.error(`The members of "${tenant.id}" were not removed: ${error}`));
    });
  }

  byId(id: string): Promise<User | null> {
    return this.users.findOneBy({ id });
  }

  byEmail(email: string): Promise<User | null> {
    return this.users.findOneBy({ email: email.toLowerCase() });
  }

  hasAdmin(): Promise<boolean> {
    return this.users.existsBy({ role: 'admin' });
  }

  /** Resolves to false if the address is taken. */
  async add({ email, password, tenantIds }: NewUserDto, role: User['role']): Promise<boolean> {
    const passwordHash = await hashPassword(password);
    const inserted = await this.users
      .createQueryBuilder()
      .insert()
      .values({ id: randomUUID(), email: email.toLowerCase(), passwordHash, role, tenantIds })
      .orIgnore()
      .returning('id')
      .execute();
    return (inserted.raw as unknown[]).length > 0;
  }
}
