import { ConfigurableModuleBuilder, Global, Module } from '@nestjs/common';
import { TenantCarrier } from '../../context/carrier';
import { TenantRegistry } from '../../tenants/tenant-registry';
import type { DiscoveryOptions } from './discovery-options';
import { ServiceDiscovery } from './service-discovery';

/** The base class that gives `TenantDiscoveryModule` its `forRoot` and `forRootAsync`. */
const { ConfigurableModuleClass, MODULE_OPTIONS_TOKEN } =
  new ConfigurableModuleBuilder<DiscoveryOptions>().setClassMethodName('forRoot').build();

/**
 * Provides `ServiceDiscovery`, through `forRoot` or `forRootAsync`. It is global. With
 * `TenantHttpModule`, a request to `http://orders/...` goes to an instance of `orders`.
 *
 * @example
 * ```ts
 * TenantDiscoveryModule.forRoot({ services: { orders: 'dns+http://orders:3000' } });
 * ```
 */
@Global()
@Module({
  providers: [
    {
      provide: ServiceDiscovery,
      inject: [MODULE_OPTIONS_TOKEN, TenantRegistry, TenantCarrier],
      useFactory: (...parts: ConstructorParameters<typeof ServiceDiscovery>) =>
        new ServiceDiscovery(...parts),
    },
  ],
  exports: [ServiceDiscovery],
})
export class TenantDiscoveryModule extends ConfigurableModuleClass {}
