// A queue is all tenants'. Under a tenant, each method that is not known to be safe is refused.

import { EventEmitter } from 'node:events';
import { currentContext, outsideContext } from '../context/context';
import { lineageOf } from '../context/decorator-options';
import { TenancyError } from '../errors';
import { around } from '../scoping/scoping';

/** These cover all tenants, but show no job and change none. A processor calls `rateLimit()`. */
const HARMLESS = /^(count|get\w*Count(s|ByTypes|sPerPriority)?|rateLimit)$/;

/** The methods of the package's class. Those that the app's subclass adds only call these. */
function methodsOfPackage(queue: object): Set<string> {
  const lineage = lineageOf(Object.getPrototypeOf(queue) as object);
  const first = lineage.findIndex((prototype) => Object.hasOwn(prototype, 'obliterate'));
  if (first < 0) throw new Error('it has no method obliterate()');
  const names = lineage
    .slice(first)
    .flatMap((prototype) => Object.entries(Object.getOwnPropertyDescriptors(prototype)))
    .flatMap(([name, { value }]) => (typeof value === 'function' ? [name] : []));
  return new Set(
    names.filter((name) => !name.startsWith('_') && !(name in EventEmitter.prototype)),
  );
}

export function refuseWholeQueue(queue: { name: string }, allowed: readonly string[]): void {
  for (const name of methodsOfPackage(queue)) {
    if (allowed.includes(name)) continue;
    around(queue, name, (proceed, ...args: unknown[]) => {
      const snapshot = currentContext()?.snapshot;
      if (!snapshot) return proceed(...args);
      if (HARMLESS.test(name)) return outsideContext(() => proceed(...args));
      return Promise.reject(
        new TenancyError(
          'TENANT_LOCKED',
          `${name}() of the queue "${queue.name}" covers all tenants' jobs, but was called in work for "${snapshot.tenant.id}". If that is meant, wrap it in TenantContext.runWithoutTenant(). Otherwise use getJobs(), which has only this tenant's.`,
        ),
      );
    });
  }
}
