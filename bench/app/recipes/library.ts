import {
  fromHeader,
  type TenancyDataSourceOptions,
  TenancyModule,
  TenantContext,
} from 'nestjs-typeorm-tenancy';
import { IDLE_MS, type Recipe } from '../config';
import { ENTITIES } from '../tenant-entities';

export const recipe: Recipe = ({ tenants, source, connectionBudget }) => {
  const pool = { idleTimeoutMs: IDLE_MS, ...source?.pool };
  const tenancy = TenancyModule.forRoot({
    resolvers: [fromHeader()],
    authorize: (tenant) => tenant.status === 'active',
    tenants: tenants.map((id) => ({ id })),
    connectionBudget,
    dataSources: { default: { entities: ENTITIES, ...source, pool } as TenancyDataSourceOptions },
  });
  return {
    imports: [tenancy],
    runAs(app) {
      const context = app.get(TenantContext);
      return (tenant, work) => context.run(tenant, work);
    },
  };
};
