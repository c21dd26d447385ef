import { currentContext } from '../../context/context';

/**
 * Returns the current tenant as fields of a log line, or `{}`. It fits pino's `mixin` option.
 *
 * @example
 * ```ts
 * const logger = pino({ mixin: tenantMixin });
 * ```
 */
export function tenantMixin(): { tenantId?: string } {
  const tenantId = currentContext()?.snapshot?.tenant.id;
  return tenantId === undefined ? {} : { tenantId };
}
