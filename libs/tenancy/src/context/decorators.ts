import { createParamDecorator } from '@nestjs/common';
import { TenancyError } from '../errors';
import { currentContext } from './context';
import {
  type DataSourceName,
  type DataSourceSelection,
  type DecoratorOptions,
  optionsForName,
} from './decorator-options';
import { contextDecorator, type RouteDecorator } from './method-wrapper';

/**
 * Requires a tenant. `{ authorize: false }` skips `authorize`, for log-in routes, and
 * `{ optional: true }` lets the method run with no tenant too. With both, a request whose tenant
 * is refused runs with none: for log-out, health checks and a page to pay.
 */
export function TenantScoped({
  authorize = true,
  optional = false,
}: { authorize?: boolean; optional?: boolean } = {}): RouteDecorator {
  return contextDecorator({ tenant: { authorize, optional: optional === true } });
}

/**
 * Sends default-injected repositories to a named source. `'replica'` is `@ReadOnly()`, and
 * `'primary'` stays on the primary and allows writes.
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
 * Reads from a replica if there is one, and has the database refuse writes.
 * On a class, `methods` limits it to names that match, with `*` for any text.
 */
export function ReadOnly({ methods }: { methods?: readonly string[] } = {}): RouteDecorator {
  if (!methods) return contextDecorator({ readOnly: true });
  const patterns = methods.map((name) => name.replace(/[^\w*]/g, '\\$&').replaceAll('*', '.*'));
  return contextDecorator({ readOnlyMethods: new RegExp(`^(${patterns.join('|')})$`) });
}

/**
 * Runs the method once per active tenant, `concurrency` (default: 1) at a time. One tenant's
 * failure stops no other; the call then rejects with an `AggregateError`.
 */
export function ForEachTenant({ concurrency = 1 }: { concurrency?: number } = {}): RouteDecorator {
  if (!Number.isInteger(concurrency) || concurrency < 1) {
    throw new TenancyError(
      'OPTIONS_INVALID',
      '@ForEachTenant(): concurrency must be a whole number from 1.',
    );
  }
  return contextDecorator({ forEachTenant: { concurrency } });
}

const currentTenant = createParamDecorator(() => currentContext()?.snapshot?.tenant);

/** A handler's parameter: the tenant, or `undefined` on a route that has and needs none. */
export function CurrentTenant(): ParameterDecorator {
  return currentTenant();
}
