import {
  fromHeader,
  type TenancyDataSourceOptions,
  type TenancyOptions,
  tenantTable,
} from 'nestjs-typeorm-tenancy';
import { env, optionalEnv, secret } from './env';
import { OPERATOR_HEADER } from './service-key.guard';
import { ShopSettings } from './shop-settings';

/** What all services agree on: the table of tenants, the signing keys and the settings. */
export function shopTenancy(service: string, dataSources: TenancyOptions['dataSources']) {
  return {
    service,
    tenants: tenantTable({ dataSource: 'registry', keys: [secret('REGISTRY_KEY')] }),
    signing: { keys: env('SIGNING_KEYS').split(',') },
    settings: ShopSettings,
    // Four processes share a server that takes 100 connections.
    connectionBudget: Number(optionalEnv('CONNECTION_BUDGET') ?? 20),
    dataSources: {
      registry: { type: 'postgres', url: env('REGISTRY_URL'), entities: [], poolSize: 5 },
      ...dataSources,
    },
  } satisfies TenancyOptions;
}

/**
 * A service behind the gateway. It takes only a signed tenant, and its source bears its own name,
 * so that a tenant's database or schema is `<service>_<id>` and no two services share one.
 */
export function innerServiceTenancy(
  service: string,
  migrations: TenancyDataSourceOptions['migrations'],
  otherSources: TenancyOptions['dataSources'] = {},
): TenancyOptions {
  const replica = optionalEnv('REPLICA_URL');
  const options = shopTenancy(service, {
    [service]: {
      type: 'postgres',
      url: env('DATABASE_URL'),
      adminUrl: env('DATABASE_ADMIN_URL'),
      replicas: replica ? [{ url: replica }] : [],
      isolation: 'row', // unless the tenant's record says otherwise
      autoLoadEntities: true,
      migrations,
      migrationsRun: true,
      statementTimeoutMs: 10_000,
    },
    ...otherSources,
  });
  return {
    ...options,
    signing: { ...options.signing, required: true },
    // So that an unsigned tenant id is refused as such, and not merely overlooked.
    resolvers: [fromHeader()],
    authorize: () => false,
    followDrops: true,
    actor: ({ headers }) => decodeURIComponent(String(headers[OPERATOR_HEADER] ?? '')) || undefined,
  };
}
