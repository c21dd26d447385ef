import { ConfigurableModuleBuilder, Global, Module } from '@nestjs/common';
import { TenantCarrier } from '../../context/carrier';
import { TenantRegistry } from '../../tenants/tenant-registry';
import type { DiscoveryOptions } from './discovery-options';
import { ServiceDiscovery } from './service-discovery';

const { ConfigurableModuleClass, MODULE_OPTIONS_TOKEN } =
  new ConfigurableModuleBuilder<DiscoveryOptions>().setClassMethodName('forRoot').build();

/** Provides `ServiceDiscovery`, through `forRoot` or `forRootAsync`. It is global. */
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
