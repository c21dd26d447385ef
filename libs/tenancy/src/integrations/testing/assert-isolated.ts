import { AssertionError } from 'node:assert';
import { randomBytes } from 'node:crypto';
import { inspect } from 'node:util';
import { TenancyError } from '../../errors';
import { keyOfId } from '../../tenants/tenant-id';
import { runAsTenant, type TestedApp } from './run-as-tenant';

/** How `assertTenantsIsolated` writes and reads the data under test. */
export interface IsolationProbe {
  /** The ids of two different tenants. */
  tenants: readonly [string, string];
  /** Stores `marker`, 12 lower-case letters and digits, somewhere. It runs as the tenant. */
  write: (marker: string, tenantId: string) => unknown;
  /** Returns what the tenant can see there, in any shape. It runs as the tenant. */
  read: (tenantId: string) => unknown;
}

const WHOLE = { depth: null, maxArrayLength: null, maxStringLength: null };

/**
 * Has two tenants each write a marker, and fails unless each reads its own and not the other's.
 *
 * @example
 * ```ts
 * await assertTenantsIsolated(app, {
 *   tenants: ['acme', 'globex'],
 *   write: (marker) => orders.save({ item: marker }),
 *   read: () => orders.find(),
 * });
 * ```
 */
export async function assertTenantsIsolated(
  app: TestedApp,
  { tenants, write, read }: IsolationProbe,
): Promise<void> {
  if (tenants?.length !== 2 || keyOfId(tenants[0]) === keyOfId(tenants[1])) {
    throw new TenancyError(
      'OPTIONS_INVALID',
      'assertTenantsIsolated() compares two different tenants. Give their ids as tenants.',
    );
  }
  const marked = (id: string) => ({ id, marker: `m${randomBytes(6).toString('hex').slice(1)}` });
  const [a, b] = [marked(tenants[0]), marked(tenants[1])];
  const look = async (own: typeof a, other: typeof a) => {
    const seen = inspect(await runAsTenant(app, own.id, () => read(own.id)), WHOLE);
    if (seen.includes(other.marker)) fail(`"${own.id}" can read what "${other.id}" wrote.`);
    if (seen.includes(own.marker)) return;
    fail(
      `"${own.id}" cannot read what it wrote, so nothing shows that it is isolated. Have write() store its marker, and read() return it.`,
    );
  };
  for (const { id, marker } of [a, b]) await runAsTenant(app, id, () => write(marker, id));
  // Read in parallel to catch a tenant kept in a field, then in turn to catch a shared cache.
  const together = await Promise.allSettled([look(a, b), look(b, a)]);
  for (const outcome of together) if (outcome.status === 'rejected') throw outcome.reason;
  await look(a, b);
  await look(b, a);
}

function fail(message: string): never {
  throw new AssertionError({ message: `The tenant ${message}` });
}
