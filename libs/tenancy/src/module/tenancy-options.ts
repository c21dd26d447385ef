// The options of `TenancyModule`. check-options.ts checks them, and docs/reference.md lists them.

import type {
  InjectionToken,
  ModuleMetadata,
  OptionalFactoryDependency,
  Provider,
  Type,
} from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import type { TypeOrmOptionsFactory } from '@nestjs/typeorm';
import type { SigningOptions } from '../context/carrier';
import type { SettingsClass } from '../context/tenant-settings';
import type { AnnotatedResolver, TenantRequest, TenantResolver } from '../inbound/resolvers';
import type { Authorize } from '../inbound/tenant-authorizer';
import type { TenancyDataSourceOptions } from '../placement/source-options';
import type { NewTenant } from '../provisioning/tenant-manager';
import type { Tenant, TenantRecord } from '../tenants/tenant';
import type { TenantCacheOptions } from '../tenants/tenant-registry';
import type { TenantStore } from '../tenants/tenant-store';

/** What `authorize` takes a user to be, unless it names a type of its own. */
export interface TenancyUser {
  /** The ids of the tenants that the user belongs to. */
  readonly tenantIds: string[];
  /** Whatever else the app's guard has put on the user. */
  readonly [claim: string]: unknown;
}

/** The options of `TenancyModule.forRoot()`. Times are in milliseconds. */
export interface TenancyOptions<User = TenancyUser> {
  /** How a request names its tenant. Those that find one must agree. */
  resolvers?: readonly (TenantResolver | AnnotatedResolver)[];
  /**
   * Decides whether a caller may act for a tenant. It is required with `resolvers`; `'none'` states
   * that something else has checked.
   */
  authorize?: Authorize<User> | 'none';
  /** Signs the tenant on its way to other services, and takes a signed one as authorized. */
  signing?: SigningOptions;
  /** The tenants: a list, or a store such as `tenantTable()`. Default: the app has none. */
  tenants?: readonly TenantRecord[] | TenantStore;
  /** How long, and how many, tenants from the store are kept in memory. */
  tenantCache?: TenantCacheOptions;
  /** The data sources, by name. `default` is the one that plain `@InjectRepository()` uses. */
  dataSources?: Record<string, TenancyDataSourceOptions>;
  /** Uses `default`, with a warning, for an unknown data source name. Default: false. */
  lenient?: boolean;
  /** Connections to each server, over all pools. Default: 80, or `poolSize` if that is more. */
  connectionBudget?: number;
  /** Also carries the consistency token in a cookie of this name. Default: the header only. */
  consistencyCookie?: string;
  /** How many placements are migrated at a time. Default: 4. */
  provisioningConcurrency?: number;
  /** How long running work may go on at shutdown. Default: 10,000. */
  shutdownTimeoutMs?: number;
  /** This service's name in a registry that several share, and in signatures. Default: `default`. */
  service?: string;
  /** Deletes this service's data of a tenant that another service drops. Default: false. */
  followDrops?: boolean;
  /**
   * The data source, with no isolation, for the history and for what instances share. It is for
   * tenants that are not in `tenantTable()`. Default: none, so each instance is on its own.
   */
  fleetDataSource?: string;
  /**
   * Names, for the history, who sent a request. Default: the `email`, `username`, `id` or `sub` of
   * `request.user`.
   */
  actor?: (request: TenantRequest) => string | undefined;
  /**
   * Says that all tenants share the app's accounts, so a session or token is valid under each. Only
   * `authorize` then keeps a user out. Default: `false`; central accounts are then told by their data.
   */
  sharedAccounts?: boolean;
  /** Chooses a new tenant's placements. What the tenant states itself wins. */
  place?: (tenant: NewTenant) => TenantRecord['dataSources'] | Promise<TenantRecord['dataSources']>;
  /** Fills a new tenant's tables. It runs as the tenant, before traffic is let in. */
  seed?: (tenant: Tenant, app: ModuleRef) => unknown;
  /** The class of per-tenant settings, with defaults and class-validator decorators. */
  settings?: SettingsClass;
}

/** The class that `useClass` or `useExisting` names. */
export interface TenancyOptionsFactory {
  /** Gives the options. It is called once, at boot. */
  createTenancyOptions(): TenancyOptions<never> | Promise<TenancyOptions<never>>;
}

/** The options of `TenancyModule.forRootAsync()`. Give one of the three `use` options. */
export interface TenancyAsyncOptions<User = TenancyUser> extends Pick<ModuleMetadata, 'imports'> {
  /** The providers that `useFactory` is given. */
  inject?: (InjectionToken | OptionalFactoryDependency)[];
  /** A function that gives the options. */
  useFactory?: (...injected: never[]) => TenancyOptions<User> | Promise<TenancyOptions<User>>;
  /**
   * A class that gives the options, which the module instantiates. One that has only
   * `createTypeOrmOptions()` gives those of the default data source.
   */
  useClass?: Type<TenancyOptionsFactory | TypeOrmOptionsFactory>;
  /** Like `useClass`, for a provider from one of `imports`. */
  useExisting?: Type<TenancyOptionsFactory | TypeOrmOptionsFactory>;
  /** More providers of the module, which the factory or the class may inject. */
  extraProviders?: Provider[];
  /** The data sources that are injected by name. Nest must know them before the factory runs. */
  dataSourceNames?: readonly string[];
}

export const TENANCY_OPTIONS = Symbol('TenancyOptions');

/**
 * Provided by the `tenancy` command, to boot with no provisioning and no check of the databases.
 */
export const MANUAL_BOOT = Symbol('TenancyManualBoot');
