// The `/microservices` entry point: carries the tenant in the messages of Nest's transports.

export type { ParkedMessage, TenancyMicroservicesOptions } from './options';
export { TenancyMicroservicesModule } from './tenancy-microservices.module';
export { TenantClients } from './tenant-clients';
