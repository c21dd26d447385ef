import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host.js';
import { ContextClsStoreMap } from 'nestjs-cls';
import { bindToRoute, currentStore, newRoute, type Route, runInRoute } from '../context/route';
import { TenancyError } from '../errors';
import { isObject } from '../tenants/validation';
import { type Admission, andThen, type Claim, type Eventually } from './admission';
import {
  type Field,
  type FieldCall,
  type FieldInfo,
  type FieldPath,
  type FieldResolver,
  fieldsOf,
  handledRootFields,
  readProperty,
  rootOf,
} from './graphql-schema';
import type { Handshakes, SocketLike } from './handshakes';
import { httpClaimOf } from './http-boundary';
import type { TenantRequest } from './resolvers';

/** One root field of an operation, which is authorized for all the fields below it. */
interface Root {
  readonly claim: Claim;
  readonly request: TenantRequest;
  /** The route of the fields below, if `authorize` was skipped. */
  withheld?: Route;
}

interface OperationContext {
  readonly req?: TenantRequest & SocketLike;
  readonly request?: TenantRequest & SocketLike;
  readonly reply?: { readonly request?: TenantRequest & SocketLike };
}

/** Only an authorized tenant reaches the fields below a root. */
function routeBelow(root: Root | undefined): Route {
  if (!root) return newRoute();
  const { route } = root.claim;
  if (!route.entry || route.trusted) return route;
  return (root.withheld ??= {
    ...route,
    entry: undefined,
    refusal: new TenancyError(
      'TENANT_FORBIDDEN',
      'A field below a query or mutation with { authorize: false } has no tenant. Ask for it in an authorized operation.',
    ),
  });
}

/** A generator's body, and a subscription's filter, run in the context of whoever calls `next()`. */
function streamInRoute(route: Route, stream: unknown): unknown {
  const iterator = (stream as Partial<AsyncIterable<unknown>> | null)?.[Symbol.asyncIterator]?.();
  if (!iterator) return stream;
  const bound: AsyncIterableIterator<unknown> = {
    next: bindToRoute(route, iterator.next.bind(iterator)),
    return: iterator.return && bindToRoute(route, iterator.return.bind(iterator)),
    throw: iterator.throw && bindToRoute(route, iterator.throw.bind(iterator)),
    [Symbol.asyncIterator]: () => bound,
  };
  return bound;
}

/**
 * Opens a route for each field of the app's GraphQL schemas. It wraps the schemas' resolvers,
 * since Nest runs no interceptor for a field resolver and no middleware for a subscription.
 */
export class GraphqlBoundary {
  readonly #roots = new WeakMap<FieldPath, Root>();
  /** By context and operation, which is all that a subscription's events share with its start. */
  readonly #subscriptions = new WeakMap<object, WeakMap<object, Root>>();

  constructor(
    private readonly admission: Admission,
    private readonly handshakes: Handshakes,
  ) {
    admission.boundaries.set('graphql', (execution) => {
      // Counted from the end, since a federation's reference resolver gets no arguments.
      const [context, info] = execution.getArgs().slice(-2) as [unknown, Partial<FieldInfo>?];
      const root = (info?.path && this.#roots.get(rootOf(info.path))) ?? this.#open(context);
      return admission.arrive(root.claim, root.request);
    });
  }

  mount(instances: object[]): void {
    const fields = fieldsOf(instances);
    if (fields.size === 0) return;
    const handled = handledRootFields(instances);
    for (const [field, { name, rootType }] of fields) {
      // A root field with no resolver calls a function of `rootValue`, which needs authorizing too.
      if (rootType === 'Subscription') this.#wrapSubscription(field, handled.has(name));
      else if (rootType ?? field.resolve) this.#wrap(field, handled.has(name));
    }
  }

  #wrap(field: Field, handled: boolean): void {
    const { resolve = readProperty } = field;
    field.resolve = (...call) => {
      const { path } = call[3];
      if (!path.prev) return this.#start(this.#open(call[2]), resolve, call, handled);
      return runInRoute(routeBelow(this.#roots.get(rootOf(path))), () => resolve(...call));
    };
  }

  #wrapSubscription(field: Field, handled: boolean): void {
    const { resolve = readProperty, subscribe = readProperty } = field;
    field.subscribe = async (...call) => {
      const [, , context, { operation }] = call;
      const root = this.#open(context);
      const stream = await this.#start(root, subscribe, call, handled);
      if (isObject(context)) {
        const ofContext = this.#subscriptions.get(context) ?? new WeakMap<object, Root>();
        this.#subscriptions.set(context, ofContext.set(operation, root));
      }
      return streamInRoute(root.claim.route, stream);
    };
    field.resolve = (...call) => {
      const [, , context, { operation, path }] = call;
      const root = this.#subscriptions.get(context as object)?.get(operation);
      if (root) this.#roots.set(path, root);
      return andThen(this.admission.renew(routeBelow(root)), (route) =>
        runInRoute(route, () => resolve(...call)),
      );
    };
  }

  /** @param handled Guards and the interceptor follow. Any other root field is authorized here. */
  #start(root: Root, resolve: FieldResolver, call: FieldCall, handled: boolean): unknown {
    const [, , context, { path }] = call;
    this.#roots.set(path, root);
    const opened = handled
      ? this.admission.advance(root.claim, root.request, 'route')
      : this.#admit(root, resolve, call);
    return andThen(opened, (route) =>
      runInRoute(route, () => {
        // The app's ClsGuard would otherwise start an empty store.
        if (isObject(context)) ContextClsStoreMap.setByRaw(context, currentStore() ?? {});
        return resolve(...call);
      }),
    );
  }

  #admit({ claim, request }: Root, resolve: FieldResolver, call: FieldCall): Eventually<Route> {
    const execution = new ExecutionContextHost(call, Object, resolve);
    execution.setType('graphql');
    return andThen(this.admission.admitNow(claim, request, execution), (route) => {
      if (route.refusal) throw route.refusal;
      return route;
    });
  }

  #open(context: unknown): Root {
    const { req, request, reply } = (context ?? {}) as OperationContext;
    const origin = req ?? request ?? reply?.request ?? { headers: {} };
    const overHttp = httpClaimOf(origin);
    if (overHttp) return { claim: overHttp.fork(), request: origin };
    // The context of graphql-ws, or a request that the app's `context` function took from it.
    const handshake = this.handshakes.of(origin, (origin as SocketLike).extra?.request ?? origin);
    return { claim: handshake.newClaim(), request: handshake.request };
  }
}
