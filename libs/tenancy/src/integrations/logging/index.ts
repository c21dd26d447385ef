// The `/logging` entry point: loggers that add the current tenant to each line.

export { TenantConsoleLogger } from './tenant-console-logger';
export { tenantMixin } from './tenant-mixin';
export {
  type QueryLogEntry,
  TenantQueryLogger,
  type TenantQueryLoggerOptions,
} from './tenant-query-logger';
