// The `/opentelemetry` entry point: span attributes and metrics for tenants, pools and replicas.

export { TenancyTelemetryModule, type TenancyTelemetryOptions } from './telemetry.module';
