export type { DiscoveryOptions } from './discovery-options';
export { ServiceDiscovery } from './service-discovery';
export { TenantDiscoveryModule } from './tenant-discovery.module';
