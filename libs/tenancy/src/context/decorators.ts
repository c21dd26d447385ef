// The public decorators that choose a method's context. Each only stores options; the work is in
// method-wrapper.ts. `@Transactional` is in sessions/.

import { createParamDecorator } from '@nestjs/common';
import { currentContext } from './context';
import {
  type DataSourceName,
  type DataSourceSelection,
  type DecoratorOptions,
  optionsForName,
} from './decorator-options';
import { forEachPlan, type OnceOptions } from './for-each-options';
import { contextDecorator, type RouteDecorator } from './method-wrapper';

/**
 * Requires a tenant for a method, or for all methods of a class.
 *
 * `{ authorize: false }` skips `authorize`, for log-in routes. `{ optional: true }` lets the method
 * also run with no tenant. With both, a request whose tenant is refused runs with none, which suits
 * log-out, health checks and a payment page.
 *
 * @example
 * ```ts
 * @TenantScoped()
 * @Controller('orders')
 * class OrdersController {}
 * ```
 */
export function TenantScoped({
  authorize = true,
  optional = false,
}: { authorize?: boolean; optional?: boolean } = {}): RouteDecorator {
  return contextDecorator({ tenant: { authorize, optional: optional === true } });
}

/**
 * Sends default-injected repositories to a named data source, or to the one that a function
 * returns. `'replica'` means `@ReadOnly()`. `'primary'` keeps reads on the primary, and allows
 * writes.
 *
 * @example
 * ```ts
 * @UseDataSource('archive')
 * findOld() {
 *   return this.orders.find();
 * }
 * ```
 */
export function UseDataSource<Request = unknown, Args = unknown[]>(
  name:
    | DataSourceName
    | ((selection: DataSourceSelection<Request, Args>) => DataSourceName | undefined),
): RouteDecorator {
  return contextDecorator(
    typeof name === 'function'
      ? { source: name as DecoratorOptions['source'] }
      : optionsForName(name),
  );
}

/**
 * Reads from a replica if there is one, and has the database refuse writes. On a class, `methods`
 * limits it to the names that match, where `*` stands for any text.
 *
 * @example
 * ```ts
 * @ReadOnly({ methods: ['find*', 'count*'] })
 * class OrdersService {}
 * ```
 */
export function ReadOnly({ methods }: { methods?: readonly string[] } = {}): RouteDecorator {
  if (!methods) return contextDecorator({ readOnly: true });
  const patterns = methods.map((name) => name.replace(/[^\w*]/g, '\\$&').replaceAll('*', '.*'));
  return contextDecorator({ readOnlyMethods: new RegExp(`^(${patterns.join('|')})$`) });
}

/**
 * Runs the method once for each active tenant, `concurrency` (default: 1) at a time. If it fails
 * for some, the others still run, and the call then rejects with an `AggregateError`.
 *
 * With `once`, the instances that call it at about the same time share the tenants between them.
 *
 * @example
 * ```ts
 * @Cron('0 3 * * *')
 * @ForEachTenant({ concurrency: 4, once: true })
 * async removeOldCarts() {}
 * ```
 */
export function ForEachTenant({
  concurrency = 1,
  once = false,
}: { concurrency?: number; once?: boolean | OnceOptions } = {}): RouteDecorator {
  return contextDecorator({ forEachTenant: forEachPlan(concurrency, once) });
}

const currentTenant = createParamDecorator(() => currentContext()?.snapshot?.tenant);

/**
 * Gives a handler's parameter the current tenant, or `undefined` if there is none.
 *
 * @example
 * ```ts
 * @Get() whoAmI(@CurrentTenant() tenant: Tenant) {
 *   return tenant.name;
 * }
 * ```
 */
export function CurrentTenant(): ParameterDecorator {
  return currentTenant();
}
