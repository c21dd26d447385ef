// The `/bullmq` entry point: the options of jobs, and a way to the queues that the boot cannot find.

export type { DeliveryOptions as TenancyBullOptions } from '../../queues/delivery-rules';
export { TenancyBullModule } from './tenancy-bull.module';
export { TenantJobs } from './tenant-jobs';
