export type { ParkedMessage, TenancyMicroservicesOptions } from './options';
export { TenancyMicroservicesModule } from './tenancy-microservices.module';
export { TenantClients } from './tenant-clients';
