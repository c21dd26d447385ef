// The package's main entry. Each export is a promise to users, and is listed in api/index.api.md.

export { TenancyModule } from './tenancy.module';
export type {
  TenancyAsyncOptions,
  TenancyOptions,
  TenancyOptionsFactory,
  TenancyUser,
} from './module/tenancy-options';
export { TenancyError, type TenancyErrorCode } from './errors';

export type {
  Isolation,
  ReplicaOptions,
  Tenant,
  TenantPlacement,
  TenantProvisioning,
  TenantRecord,
  TenantStatus,
} from './tenants/tenant';
export type { FleetEvent, TenantEvent } from './tenants/tenant-event';
export type { TenantCacheOptions } from './tenants/tenant-registry';
export type {
  TenantPageQuery,
  TenantRecordPage,
  TenantStore,
  TenantStoreContext,
} from './tenants/tenant-store';
export { tenantFiles, type TenantFilesOptions } from './tenants/files/tenant-files';
export { tenantTable, type TenantTable } from './tenants/table/tenant-table';
export type { SecretResolver, TenantTableOptions } from './tenants/table/tenant-table.options';
export { migrateTenantTable } from './tenants/table/table-migrations';

export { BeforeTenantDrop } from './context/before-tenant-drop';
export { byTenant, type ByTenantOptions } from './context/by-tenant';
export { type Destination, type SigningOptions, TenantCarrier } from './context/carrier';
export { afterCommit, afterRollback } from './context/transaction-hooks';
export {
  CurrentTenant,
  ForEachTenant,
  ReadOnly,
  TenantScoped,
  UseDataSource,
} from './context/decorators';
export type { OnceOptions } from './context/for-each-options';
export { keepTenant } from './context/keep-tenant';
export type { RouteDecorator } from './context/method-wrapper';
export { perTenant, type PerTenant, type PerTenantOptions } from './context/per-tenant';
export type { DataSourceName, DataSourceSelection } from './context/decorator-options';
export { currentTenant, TenantContext } from './context/tenant-context';
export { tenantKey } from './context/tenant-key';
export { TenantSettings } from './context/tenant-settings';

export { SharedEntity, TenantColumn } from './engines/entity-marks';

export type { PoolOptions } from './pools/pool-options';
export type { PoolStats, ServerStats } from './pools/pools';
export type { ReplicaCandidate, ReplicaStats, ReplicaStrategy } from './pools/replica-set';

export type { RoutingOptions, TenancyDataSourceOptions } from './placement/source-options';
export {
  type AcrossTenantsOptions,
  type TenancyStats,
  TenantDataSources,
} from './sources/tenant-data-sources';
export {
  type Propagation,
  Transactional,
  type TransactionalOptions,
} from './sessions/transactional.decorator';

export type { TenantDetails } from './provisioning/tenant-details';
export type { TenantPage, TenantPageOptions } from './provisioning/tenant-page';
export { type NewTenant, type TenantChanges, TenantManager } from './provisioning/tenant-manager';
export {
  type DiffOptions,
  type MigrationResult,
  type MigrationSelection,
  TenantMigrator,
} from './provisioning/tenant-migrator';
export type { MigrationDiff } from './provisioning/schema-diff';

export { TenantTransfer } from './transfer/tenant-transfer';
export type {
  CleanUpOptions,
  CleanUpResult,
  ImportOptions,
  MoveOptions,
  MoveResult,
  TransferOptions,
  TransferProgress,
} from './transfer/transfer-options';

export type { Authorize, AuthorizeContext } from './inbound/tenant-authorizer';
export {
  fromCookie,
  fromDomain,
  fromHeader,
  fromParam,
  fromQuery,
  fromSubdomain,
  fromUser,
  type TenantClaim,
  type TenantRequest,
  type TenantResolver,
} from './inbound/resolvers';
export { authorizeByToken, tenantJwtOptions } from './inbound/tokens';
export { TenancyInterceptor } from './inbound/tenancy.interceptor';
