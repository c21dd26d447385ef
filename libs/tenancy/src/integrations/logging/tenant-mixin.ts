import { currentContext } from '../../context/context';

/** The current tenant as fields of a log line. It fits pino's `mixin` option. */
export function tenantMixin(): { tenantId?: string } {
  const tenantId = currentContext()?.snapshot?.tenant.id;
  return tenantId === undefined ? {} : { tenantId };
}
