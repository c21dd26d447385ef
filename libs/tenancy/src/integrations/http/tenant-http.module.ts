import { ConfigurableModuleBuilder, Global, Module } from '@nestjs/common';
import { Runtime } from '../../module/runtime';
import { ServiceDiscovery } from '../discovery/service-discovery';
import { Destinations, type TenantHttpOptions } from './destinations';
import { TenantHttp } from './tenant-http';

/** The base class that gives `TenantHttpModule` its `forRoot` and `forRootAsync`. */
const { ConfigurableModuleClass, MODULE_OPTIONS_TOKEN } =
  new ConfigurableModuleBuilder<TenantHttpOptions>().setClassMethodName('forRoot').build();

/**
 * Provides `TenantHttp`, and makes every `HttpService` of `@nestjs/axios` send the tenant. Import
 * it with `forRoot` or `forRootAsync`. It is global.
 *
 * @example
 * ```ts
 * TenantHttpModule.forRoot({ origins: { 'http://billing:3000': 'billing' } });
 * ```
 */
@Global()
@Module({
  providers: [
    {
      provide: TenantHttp,
      inject: [MODULE_OPTIONS_TOKEN, Runtime, { token: ServiceDiscovery, optional: true }],
      useFactory: (
        options: TenantHttpOptions,
        { carrier, instances }: Runtime,
        discovery?: ServiceDiscovery,
      ) => new TenantHttp(new Destinations(options, carrier, discovery), instances),
    },
  ],
  exports: [TenantHttp],
})
export class TenantHttpModule extends ConfigurableModuleClass {}
