import type { INestApplicationContext } from '@nestjs/common';
import { TenantContext } from '../../context/tenant-context';

/** An app, or a testing module. */
export type TestedApp = Pick<INestApplicationContext, 'get'>;

/** Runs a test's body, or a part of it, as one of the app's tenants. */
export async function runAsTenant<T>(
  app: TestedApp,
  id: string,
  work: () => T,
): Promise<Awaited<T>> {
  return await app.get(TenantContext, { strict: false }).run(id, work);
}
