// The `/admin` entry point: REST routes and a console for operators.

export { TenancyAdminModule, type TenancyAdminOptions } from './admin.module';
export { isAdminRoute } from './admin-route';
