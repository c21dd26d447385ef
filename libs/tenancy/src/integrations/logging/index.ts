export { TenantConsoleLogger } from './tenant-console-logger';
export { tenantMixin } from './tenant-mixin';
export {
  type QueryLogEntry,
  TenantQueryLogger,
  type TenantQueryLoggerOptions,
} from './tenant-query-logger';
