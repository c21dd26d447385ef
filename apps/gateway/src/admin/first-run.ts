import { Injectable } from '@nestjs/common';
import {
  type Isolation,
  type NewTenant,
  TenancyError,
  TenantManager,
} from 'nestjs-typeorm-tenancy';
import { env, optionalEnv } from '../../../common/src/env';
import { UsersService } from '../accounts/users.service';

const isolatedBy = (isolation: Isolation) => ({
  description: `${isolation} isolation`,
  dataSources: { orders: { isolation }, billing: { isolation } },
});

const DEMO_TENANTS: NewTenant[] = [
  { id: 'acme', name: 'Acme', ...isolatedBy('row') },
  { id: 'globex', name: 'Globex', ...isolatedBy('schema'), settings: { paymentDays: 14 } },
  { id: 'initech', name: 'Initech', ...isolatedBy('database') },
];

/** Makes the first admin and, in the demo, three tenants with a user each. */
@Injectable()
export class FirstRun {
  constructor(
    private readonly users: UsersService,
    private readonly tenants: TenantManager,
  ) {}

  async setUp(): Promise<void> {
    if (await this.users.hasAdmin()) return;
    const admin = { email: env('ADMIN_EMAIL'), password: env('ADMIN_PASSWORD'), tenantIds: [] };
    if (admin.password.length < 12) throw new Error('ADMIN_PASSWORD needs 12 characters or more.');
    const demoPassword = optionalEnv('DEMO_PASSWORD');
    if (demoPassword) await Promise.all(DEMO_TENANTS.map((t) => this.addDemo(t, demoPassword)));
    // Last, so that a first run that was cut short is run again.
    await this.users.add(admin, 'admin');
  }

  /** Orders and billing hear of the tenant, and each runs its own migrations for it. */
  private async addDemo(tenant: NewTenant, password: string): Promise<void> {
    await this.tenants.create(tenant).catch((error: unknown) => {
      if (!(error instanceof TenancyError && error.code === 'TENANT_EXISTS')) throw error;
    });
    const email = `user@${tenant.id}.example`;
    await this.users.add({ email, password, tenantIds: [tenant.id] }, 'member');
  }
}
