export { TenancyAdminModule, type TenancyAdminOptions } from './admin.module';
