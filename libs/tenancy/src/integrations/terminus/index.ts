export { TenancyHealthIndicator, type TenancyHealthOptions } from './tenancy.health';
