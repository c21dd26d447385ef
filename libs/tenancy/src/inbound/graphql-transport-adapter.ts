// Opens a context for each GraphQL field. It wraps the schemas' resolvers, since Nest runs no
// interceptor for a field resolver and no middleware for a subscription. A field below a root field
// gets the tenant only if that root was authorized.

import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host.js';
import { ContextClsStoreMap } from 'nestjs-cls';
import { type Context, currentStore, newContext, runInContext } from '../context/context';
import { forClient } from '../context/error-log';
import { guardIterator } from '../context/handler-results';
import { TenancyError } from '../errors';
import { andThen, type MaybePromise } from '../maybe-promise';
import { scopePubSubOf } from '../scoping/pubsub';
import { isObject } from '../tenants/validation';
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
import { httpResolutionOf } from './http-transport-adapter';
import type { TenantRequest } from './resolvers';
import type { TenantAuthorizer } from './tenant-authorizer';
import type { TenantResolution } from './tenant-resolution';

/** One root field of an operation, which is authorized for all the fields below it. */
interface Root {
  readonly resolution: TenantResolution;
  readonly request: TenantRequest;
  /** The context of the fields below, which has no tenant, if `authorize` was skipped. */
  withheld?: Context;
}

interface OperationContext {
  readonly req?: TenantRequest & SocketLike;
  readonly request?: TenantRequest & SocketLike;
  readonly reply?: { readonly request?: TenantRequest & SocketLike };
}

/** The context of the fields below a root field. */
function contextBelow(root: Root | undefined): Context {
  if (!root) return newContext();
  const { context } = root.resolution;
  if (!context.snapshot || context.trusted) return context;
  return (root.withheld ??= {
    ...context,
    snapshot: undefined,
    refusal: new TenancyError(
      'TENANT_FORBIDDEN',
      'A field below a query or mutation with { authorize: false } has no tenant. Ask for it in an authorized operation.',
    ),
  });
}

/** A subscription's last event. It resolves to the error, which a rejection would hide from the client. */
class FinalError {
  constructor(readonly error: TenancyError) {}
}

/** Runs a subscription, with its filter, in the subscriber's context, and guards what passes. */
function guardSubscription(context: Context, stream: unknown): unknown {
  const iterator = (stream as Partial<AsyncIterable<unknown>> | null)?.[Symbol.asyncIterator]?.();
  if (!iterator) return stream;
  scopePubSubOf(iterator);
  const guarded = guardIterator(context, iterator);
  const next = guarded.next.bind(guarded);
  guarded.next = () =>
    next().catch((error: unknown) => {
      if (error instanceof TenancyError) return { done: false, value: new FinalError(error) };
      throw error;
    });
  return guarded;
}

/**
 * Logs a server error and hides its details. GraphQL would send them, and Nest runs no filter here.
 */
function reportingErrors(root: Root | undefined, resolve: () => unknown): unknown {
  const report = (error: unknown): never => {
    const { context, ofUser } = root?.resolution ?? {};
    throw forClient(error, (context?.snapshot ?? ofUser?.snapshot)?.tenant.id);
  };
  try {
    const result = resolve();
    return result instanceof Promise ? result.catch(report) : result;
  } catch (error) {
    return report(error);
  }
}

export class GraphqlTransportAdapter {
  readonly #roots = new WeakMap<FieldPath, Root>();
  /**
   * By GraphQL's context and operation, which is all that a subscription's events share with its
   * start.
   */
  readonly #subscriptions = new WeakMap<object, WeakMap<object, Root>>();

  constructor(
    private readonly authorizer: TenantAuthorizer,
    private readonly handshakes: Handshakes,
  ) {
    authorizer.transportAdapters.set('graphql', (host) => {
      // Counted from the end, since a federation's reference resolver gets no arguments.
      const [graphqlContext, info] = host.getArgs().slice(-2) as [unknown, Partial<FieldInfo>?];
      const root = (info?.path && this.#roots.get(rootOf(info.path))) ?? this.#open(graphqlContext);
      return { resolution: root.resolution, request: root.request, user: root.request.user };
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
      const root = path.prev ? this.#roots.get(rootOf(path)) : this.#open(call[2]);
      return reportingErrors(root, () =>
        root && !path.prev
          ? this.#start(root, resolve, call, handled)
          : runInContext(contextBelow(root), () => resolve(...call)),
      );
    };
  }

  #wrapSubscription(field: Field, handled: boolean): void {
    const { resolve = readProperty, subscribe = readProperty } = field;
    field.subscribe = async (...call) => {
      const [, , graphqlContext, { operation }] = call;
      const root = this.#open(graphqlContext);
      const stream = await reportingErrors(root, () => this.#start(root, subscribe, call, handled));
      if (isObject(graphqlContext)) {
        const byOperation = this.#subscriptions.get(graphqlContext) ?? new WeakMap<object, Root>();
        this.#subscriptions.set(graphqlContext, byOperation.set(operation, root));
      }
      return guardSubscription(root.resolution.context, stream);
    };
    field.resolve = (...call) => {
      const [event, , graphqlContext, { operation, path }] = call;
      const root = this.#subscriptions.get(graphqlContext as object)?.get(operation);
      if (root) this.#roots.set(path, root);
      return reportingErrors(root, () => {
        if (event instanceof FinalError) throw event.error;
        return runInContext(contextBelow(root), () => resolve(...call));
      });
    };
  }

  /** @param handled Guards and the interceptor follow. Any other root field is authorized here. */
  #start(root: Root, resolve: FieldResolver, call: FieldCall, handled: boolean): unknown {
    const [, , graphqlContext, { path }] = call;
    this.#roots.set(path, root);
    const opened = handled
      ? this.authorizer.resolveAt(root.resolution, root.request, 'route')
      : this.#authorize(root, resolve, call);
    return andThen(opened, (context) =>
      runInContext(context, () => {
        // The app's ClsGuard would otherwise start an empty store.
        if (isObject(graphqlContext))
          ContextClsStoreMap.setByRaw(graphqlContext, currentStore() ?? {});
        return resolve(...call);
      }),
    );
  }

  #authorize(
    { resolution, request }: Root,
    resolve: FieldResolver,
    call: FieldCall,
  ): MaybePromise<Context> {
    const execution = new ExecutionContextHost(call, Object, resolve);
    execution.setType('graphql');
    return andThen(
      this.authorizer.resolveAndAuthorize(resolution, request, execution),
      (context) => {
        if (context.refusal) throw context.refusal;
        return context;
      },
    );
  }

  #open(graphqlContext: unknown): Root {
    const { req, request, reply } = (graphqlContext ?? {}) as OperationContext;
    const origin = req ?? request ?? reply?.request ?? { headers: {} };
    const overHttp = httpResolutionOf(origin);
    if (overHttp) return { resolution: overHttp.fork(), request: origin };
    // The context of graphql-ws, or a request that the app's `context` function took from it.
    const handshake = this.handshakes.of(origin, (origin as SocketLike).extra?.request ?? origin);
    return { resolution: handshake.newResolution(), request: handshake.request };
  }
}
