import type { INestApplicationContext } from '@nestjs/common';
import { TenantContext } from '../../context/tenant-context';

/** An app, or a testing module. */
export type TestedApp = Pick<INestApplicationContext, 'get'>;

/**
 * Runs `work` as one of the app's tenants. The tenant is set only until `work` ends.
 *
 * @example
 * ```ts
 * const orders = await runAsTenant(app, 'acme', () => app.get(OrdersService).list());
 * ```
 */
export async function runAsTenant<T>(
  app: TestedApp,
  id: string,
  work: () => T,
): Promise<Awaited<T>> {
  return await app.get(TenantContext, { strict: false }).run(id, work);
}
