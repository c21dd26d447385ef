import type { ExecutionContext } from '@nestjs/common';

export const ADMIN_ROUTE = Symbol('tenancy.adminRoute');

/**
 * Whether a call is to the admin API. A global guard that needs a tenant can let such a call pass, on
 * to the guards of `TenancyAdminModule`. Those must then sign the operator in themselves.
 *
 * @example
 * ```ts
 * if (isAdminRoute(context)) return true;
 * ```
 */
export function isAdminRoute(context: ExecutionContext): boolean {
  return Reflect.hasOwnMetadata(ADMIN_ROUTE, context.getClass());
}
