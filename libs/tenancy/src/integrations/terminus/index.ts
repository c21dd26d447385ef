// The `/terminus` entry point: a health indicator for the data sources' primaries and replicas.

export { TenancyHealthIndicator, type TenancyHealthOptions } from './tenancy.health';
