// The `/admin` entry point: REST routes for managing tenants and running migrations.

export { TenancyAdminModule, type TenancyAdminOptions } from './admin.module';
