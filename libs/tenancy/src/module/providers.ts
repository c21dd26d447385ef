// The providers of `TenancyModule`. Each hands out one part of the app's single `Runtime`.

import type { InjectionToken, Provider } from '@nestjs/common';
import { ModuleRef, ModulesContainer } from '@nestjs/core';
import { getDataSourceToken, getEntityManagerToken } from '@nestjs/typeorm';
import { TenantCarrier } from '../context/carrier';
import { DEFAULT_SOURCE } from '../context/context';
import { TenantContext } from '../context/tenant-context';
import { TenantSettings } from '../context/tenant-settings';
import { HttpTransportAdapter } from '../inbound/http-transport-adapter';
import { TenancyInterceptor } from '../inbound/tenancy.interceptor';
import { TenantAuthorizer } from '../inbound/tenant-authorizer';
import { TenantManager } from '../provisioning/tenant-manager';
import { TenantMigrator } from '../provisioning/tenant-migrator';
import { EarlyWorkers } from '../queues/early-workers';
import { TenantDataSources } from '../sources/tenant-data-sources';
import { TenantRegistry } from '../tenants/tenant-registry';
import { TenantTransfer } from '../transfer/tenant-transfer';
import { ProviderWatcher } from './provider-watcher';
import { Runtime } from './runtime';
import { MANUAL_BOOT, TENANCY_OPTIONS, type TenancyOptions } from './tenancy-options';

function part(provide: InjectionToken, pick: (runtime: Runtime) => unknown): Provider {
  return { provide, useFactory: pick, inject: [Runtime] };
}

/**
 * A data source's providers, under the tokens of `@nestjs/typeorm`, so that its decorators work.
 */
function sourceProviders(name: string): Provider[] {
  const injected = ({ sources }: Runtime) =>
    name === DEFAULT_SOURCE && sources.all().length === 0 ? null : sources.injected(name);
  return [
    part(getDataSourceToken(name), injected),
    part(getEntityManagerToken(name), (runtime) => injected(runtime)?.manager ?? null),
  ];
}

export function runtimeProviders(sourceNames: readonly string[]): Provider[] {
  return [
    // These two need no options, which `forRootAsync()` may take a while to give.
    { provide: EarlyWorkers, useFactory: () => new EarlyWorkers() },
    {
      provide: ProviderWatcher,
      inject: [ModulesContainer, EarlyWorkers],
      useFactory: (modules: ModulesContainer, workers: EarlyWorkers) => {
        const instances = new ProviderWatcher(modules);
        instances.forEachHeld((held) => workers.hold(held));
        return instances;
      },
    },
    {
      provide: Runtime,
      inject: [
        TENANCY_OPTIONS,
        ModulesContainer,
        ModuleRef,
        ProviderWatcher,
        EarlyWorkers,
        { token: MANUAL_BOOT, optional: true },
      ],
      useFactory: (
        options: TenancyOptions<never>,
        modules: ModulesContainer,
        app: ModuleRef,
        instances: ProviderWatcher,
        workers: EarlyWorkers,
        manual?: boolean,
      ) => new Runtime(options, modules, app, instances, manual === true).open(workers),
    },
    part(TenantRegistry, ({ registry }) => registry),
    part(TenantContext, ({ tenantContext }) => tenantContext),
    part(TenantSettings, ({ settings }) => settings),
    part(TenantDataSources, ({ dataSources }) => dataSources),
    part(TenantManager, ({ manager }) => manager),
    part(TenantMigrator, ({ migrator }) => migrator),
    part(TenantTransfer, ({ transfer }) => transfer),
    part(TenantCarrier, ({ carrier }) => carrier),
    part(TenantAuthorizer, ({ authorizer }) => authorizer),
    part(HttpTransportAdapter, ({ http }) => http),
    TenancyInterceptor,
    ...[...new Set([DEFAULT_SOURCE, ...sourceNames])].flatMap(sourceProviders),
  ];
}
