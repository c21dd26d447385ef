// Opens a context for each message and connection hook of a WebSocket gateway. None inherits the
// context that its socket happens to carry.

import type { NestInterceptor, Type, WebSocketAdapter } from '@nestjs/common';
import type { ApplicationConfig } from '@nestjs/core';
import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host.js';
import { type Context, currentContext, outsideContext, runInContext } from '../context/context';
import { logFailure } from '../context/error-log';
import { callInContext } from '../context/lazy-results';
import { resolveMethod } from '../context/method-wrapper';
import type { RequestState } from '../context/request-state';
import { andThen, type MaybePromise } from '../maybe-promise';
import {
  closeWithTenant,
  enhanceGateway,
  type GatewayClient,
  holdMessages,
  INTERCEPTOR,
  isGateway,
  isOpen,
} from './gateways';
import type { Handshakes, SocketLike } from './handshakes';
import type { TenantRequest } from './resolvers';
import type { TenantAuthorizer } from './tenant-authorizer';
import type { TenantResolution } from './tenant-resolution';

type Client = GatewayClient & SocketLike & { readonly request?: TenantRequest };
type Callback = (...args: unknown[]) => unknown;

const CONNECTION_HOOKS = ['handleConnection', 'handleDisconnect'];

function logRejection(outcome: unknown): void {
  if (!(outcome instanceof Promise)) return;
  outcome.catch((error) => logFailure('A connection hook failed', error));
}

export class SocketTransportAdapter {
  readonly #resolutions = new WeakMap<RequestState, TenantResolution>();
  /** A connection hook's context before `authorize`, for hooks that skip it. */
  readonly #resolved = new WeakMap<RequestState, Context>();
  /** The context of each connection. All gateways that share a server are told of it. */
  readonly #connecting = new WeakMap<Client, MaybePromise<Context>>();
  readonly #hooked = new WeakSet<object>();

  constructor(
    private readonly authorizer: TenantAuthorizer,
    private readonly handshakes: Handshakes,
    private readonly interceptor: NestInterceptor,
  ) {
    authorizer.transportAdapters.set('ws', (host) => {
      const handshake = handshakes.of(host.switchToWs().getClient<Client>());
      const requestState = currentContext()?.requestState;
      // A guard may have lost the context, or swapped it for another socket's.
      const own =
        requestState?.request === handshake.request
          ? this.#resolutions.get(requestState)
          : undefined;
      const { request } = handshake;
      return { resolution: own ?? handshake.newResolution(), request, user: request.user };
    });
  }

  /**
   * The app sets its adapter later, or Nest does when it finds a gateway.
   * @param beforeGateways Runs then, before Nest binds any gateway, and gives the app's instances.
   */
  mount(config: ApplicationConfig, classes: object[], beforeGateways: () => object[]): void {
    classes.filter(isGateway).forEach(enhanceGateway);
    const setAdapter = config.setIoAdapter.bind(config);
    config.setIoAdapter = (adapter: WebSocketAdapter<unknown, Client>) => {
      for (const gateway of beforeGateways().filter(isGateway)) this.#hookGateway(gateway);
      this.#hookAdapter(adapter);
      setAdapter(adapter);
    };
  }

  #hookAdapter(adapter: WebSocketAdapter<unknown, Client>): void {
    if (this.#hooked.has(adapter)) return;
    this.#hooked.add(adapter);
    const bindConnect = adapter.bindClientConnect.bind(adapter);
    const bindMessages = adapter.bindMessageHandlers.bind(adapter);
    const bindDisconnect = adapter.bindClientDisconnect?.bind(adapter);

    adapter.bindClientConnect = (server, connect: Callback): unknown =>
      bindConnect(server, (client: Client, ...rest: unknown[]) =>
        logRejection(outsideContext(() => this.#connect(client, rest, connect))),
      );
    adapter.bindMessageHandlers = (client, handlers, transform): unknown => {
      const routed = handlers.map((handler) => ({
        ...handler,
        callback: (...args: unknown[]) =>
          outsideContext(async () => await this.#receive(client, () => handler.callback(...args))),
      }));
      return bindMessages(client, routed, transform);
    };
    if (!bindDisconnect) return;
    adapter.bindClientDisconnect = (client, disconnect: Callback): unknown =>
      bindDisconnect(client, (...args: unknown[]) =>
        outsideContext(() => {
          const authorized = this.#authorizeHook(client, disconnect);
          logRejection(
            andThen(authorized, (context) => runInContext(context, () => disconnect(...args))),
          );
        }),
      );
  }

  #connect(client: Client, rest: unknown[], connect: Callback): unknown {
    let authorized = this.#connecting.get(client);
    if (!authorized) {
      client[INTERCEPTOR] = this.interceptor;
      const upgrade = client.request ?? (rest[0] as TenantRequest | undefined);
      this.handshakes.of(client, upgrade).onTenant = (snapshot) =>
        closeWithTenant(client, snapshot);
      this.#connecting.set(client, (authorized = this.#authorizeHook(client, connect)));
      // Messages wait one tick longer, until every gateway has bound its handlers.
      if (authorized instanceof Promise) holdMessages(client, authorized.then());
    }
    const waited = authorized instanceof Promise;
    return andThen(authorized, (context) =>
      waited && !isOpen(client) ? undefined : runInContext(context, () => connect(client, ...rest)),
    );
  }

  #receive(client: Client, handle: () => unknown): unknown {
    const handshake = this.handshakes.of(client);
    const resolution = handshake.newResolution();
    this.#resolutions.set(resolution.context.requestState, resolution);
    return andThen(this.authorizer.resolveAt(resolution, handshake.request, 'route'), (context) =>
      callInContext(context, handle),
    );
  }

  /**
   * Authorizes a connection hook. Nest runs no guard or interceptor before one, and it may send
   * data.
   */
  #authorizeHook(client: Client, hook: Callback): MaybePromise<Context> {
    const handshake = this.handshakes.of(client);
    const resolution = handshake.newResolution();
    const executionContext = new ExecutionContextHost([client], client.constructor as Type, hook);
    executionContext.setType('ws');
    return andThen(
      this.authorizer.resolveAt(resolution, handshake.request, 'route'),
      (resolved) => {
        this.#resolved.set(resolved.requestState, resolved);
        return this.authorizer.resolveAndAuthorize(resolution, handshake.request, executionContext);
      },
    );
  }

  /**
   * Gives a hook with `{ authorize: false }` the tenant that its socket names, as a log-in route
   * gets.
   */
  #hookGateway(gateway: object): void {
    if (this.#hooked.has(gateway)) return;
    this.#hooked.add(gateway);
    const hooks = gateway as Record<string, Callback | undefined>;
    for (const name of CONNECTION_HOOKS) {
      const hook = hooks[name];
      const { decoratorOptions } = resolveMethod(Object.getPrototypeOf(gateway) as object, name);
      if (!hook || decoratorOptions.tenant?.authorize !== false) continue;
      const inResolvedContext: Callback = (...args) => {
        const requestState = currentContext()?.requestState;
        const context = (requestState && this.#resolved.get(requestState)) ?? currentContext();
        return runInContext(context, () => hook.apply(gateway, args));
      };
      // Nest finds the hook's filters through the prototype chain.
      hooks[name] = Object.setPrototypeOf(inResolvedContext, hook) as Callback;
    }
  }
}
