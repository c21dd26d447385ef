import { TenancyError } from '../errors';
import { originOf } from '../tenants/origin';
import { currentContext, missingTenant } from './context';

const FORBIDDEN = /[\\\p{Cc}]/u;
/** A URL reads `%2e` as a dot, a server may read `%2f` as a slash, and Windows drops spaces. */
const DOT_SEGMENT = /(?:^|\/|%2f|%5c)(?:[. ]|%2e)+(?:$|\/|%2f|%5c)/i;

function staysInside(part: unknown): boolean {
  if (typeof part !== 'string') return Number.isFinite(part);
  return !part.split('/').includes('') && !FORBIDDEN.test(part) && !DOT_SEGMENT.test(part);
}

/**
 * A Redis key, relative path or object name that only the current tenant has. With no parts it is the
 * prefix of them all, with which no other tenant's key starts. A part may be a relative path.
 *
 * @example
 * ```ts
 * tenantKey('uploads', 'logo.png'); // 'acme@kM2v9XqT1bA/uploads/logo.png'
 * ```
 */
export function tenantKey(...parts: (string | number)[]): string {
  const context = currentContext();
  if (!context?.snapshot) throw missingTenant(context, 'used tenantKey()');
  // A part may come from a client, so it is not repeated.
  if (!parts.every(staysInside)) {
    throw new TenancyError(
      'TENANT_INVALID',
      'A name is not allowed in a key or path. Use a number, or a relative path with no empty segment, "." or "..", backslash or control character.',
    );
  }
  return [`${context.snapshot.key}@${originOf(context.snapshot)}`, ...parts].join('/');
}
