// The `/discovery` entry point: finds a service's instances for the current tenant, by its name.

export type { DiscoveryOptions } from './discovery-options';
export { ServiceDiscovery } from './service-discovery';
export { TenantDiscoveryModule } from './tenant-discovery.module';
