export { TenancyTelemetryModule, type TenancyTelemetryOptions } from './telemetry.module';
