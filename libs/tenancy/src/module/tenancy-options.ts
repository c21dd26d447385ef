import type {
  InjectionToken,
  ModuleMetadata,
  OptionalFactoryDependency,
  Type,
} from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import type { SigningOptions } from '../context/carrier';
import type { SettingsClass } from '../context/tenant-settings';
import type { AnnotatedResolver, TenantResolver } from '../inbound/resolvers';
import type { Authorize } from '../inbound/tenant-authorizer';
import type { TenancyDataSourceOptions } from '../placement/source-options';
import type { NewTenant } from '../provisioning/tenant-manager';
import type { Tenant, TenantRecord } from '../tenants/tenant';
import type { TenantCacheOptions } from '../tenants/tenant-registry';
import type { TenantStore } from '../tenants/tenant-store';

/** What `authorize` takes a user to be, unless it names a type of its own. */
export interface TenancyUser {
  readonly tenantIds: string[];
  readonly [claim: string]: unknown;
}

export interface TenancyOptions<User = TenancyUser> {
  /** How a request names its tenant. Those that find one must agree. */
  resolvers?: readonly (TenantResolver | AnnotatedResolver)[];
  /** Required with `resolvers`. `'none'` states that something else has checked membership. */
  authorize?: Authorize<User> | 'none';
  /** Signs the tenant on its way to other services, and takes a signed one as authorized. */
  signing?: SigningOptions;
  tenants?: readonly TenantRecord[] | TenantStore;
  tenantCache?: TenantCacheOptions;
  /** By name; `default` is the one that plain `@InjectRepository()` uses. */
  dataSources?: Record<string, TenancyDataSourceOptions>;
  /** Sends an unknown source's name to `default`, with a warning. Default: false. */
  lenient?: boolean;
  /** Connections per server, over all tenants and sources. Default: 80, or `poolSize` if more. */
  connectionBudget?: number;
  /** Also carries the consistency token in a cookie of this name. Default: the header only. */
  consistencyCookie?: string;
  /** How many places are migrated at a time. Default: 4. */
  provisioningConcurrency?: number;
  /** How long running work may go on at shutdown. Default: 10,000. */
  shutdownTimeoutMs?: number;
  /** This service's name in a registry that several share, and in signatures. Default: `default`. */
  service?: string;
  /** Chooses a new tenant's placements. What the tenant states itself wins. */
  place?: (tenant: NewTenant) => TenantRecord['dataSources'] | Promise<TenantRecord['dataSources']>;
  /** Fills a new tenant's tables. It runs as the tenant, before traffic is let in. */
  seed?: (tenant: Tenant, app: ModuleRef) => unknown;
  /** The class of per-tenant settings, with defaults and class-validator decorators. */
  settings?: SettingsClass;
}

export interface TenancyOptionsFactory {
  createTenancyOptions(): TenancyOptions<never> | Promise<TenancyOptions<never>>;
}

export interface TenancyAsyncOptions<User = TenancyUser> extends Pick<ModuleMetadata, 'imports'> {
  inject?: (InjectionToken | OptionalFactoryDependency)[];
  useFactory?: (...injected: never[]) => TenancyOptions<User> | Promise<TenancyOptions<User>>;
  useClass?: Type<TenancyOptionsFactory>;
  useExisting?: Type<TenancyOptionsFactory>;
  /** The sources that are injected by name. Nest must know them before the factory runs. */
  dataSourceNames?: readonly string[];
}

export const TENANCY_OPTIONS = Symbol('TenancyOptions');

/** Provided by an operator's tool, to boot with no provisioning and no check of the databases. */
export const MANUAL_BOOT = Symbol('TenancyManualBoot');
