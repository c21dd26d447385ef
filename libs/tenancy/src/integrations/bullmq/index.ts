// The `/bullmq` entry point: runs each BullMQ job as the tenant that added it.

export type { DeliveryOptions as TenancyBullOptions } from '../delivery-rules';
export { TenancyBullModule } from './tenancy-bull.module';
export { TenantJobs } from './tenant-jobs';
