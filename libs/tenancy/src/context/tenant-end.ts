// Lets streams and sockets end when their tenant is suspended or removed.

import type { TenancyError, TenancyErrorCode } from '../errors';
import type { Context } from './context';

/**
 * The `delayedCodes` for work that ends soon anyway, such as a request that suspends its own
 * tenant.
 */
export const AFTER_A_SECOND: readonly TenancyErrorCode[] = ['TENANT_SUSPENDED', 'TENANT_UNKNOWN'];

/**
 * Calls `end` when the tenant is suspended or removed. Returns a function that stops the watch.
 * @param delayedCodes The reasons that count only once they have lasted for a second.
 */
export function onTenantEnd(
  { snapshot }: Pick<Context, 'snapshot'>,
  end: (reason: TenancyError) => void,
  delayedCodes?: readonly TenancyErrorCode[],
): () => void {
  return snapshot?.registry?.watch(snapshot, end, delayedCodes) ?? (() => undefined);
}
