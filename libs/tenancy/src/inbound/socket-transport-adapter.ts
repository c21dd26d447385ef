import type { NestInterceptor, Type, WebSocketAdapter } from '@nestjs/common';
import type { ApplicationConfig } from '@nestjs/core';
import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host.js';
import { logFailure } from '../context/error-log';
import { callInRoute } from '../context/lazy-results';
import { resolveMethod } from '../context/method-wrapper';
import { currentRoute, outsideRoute, type Route, runInRoute } from '../context/context';
import type { UnitOfWork } from '../context/request-state';
import { andThen, type Eventually } from '../maybe-promise';
import type { Admission, Claim } from './tenant-authorizer';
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

type Client = GatewayClient & SocketLike & { readonly request?: TenantRequest };
type Callback = (...args: unknown[]) => unknown;

const CONNECTION_HOOKS = ['handleConnection', 'handleDisconnect'];

function logRejection(outcome: unknown): void {
  if (!(outcome instanceof Promise)) return;
  outcome.catch((error) => logFailure('A connection hook failed', error));
}

/** Opens a route for each message and connection hook of a WebSocket gateway. */
export class SocketBoundary {
  readonly #claims = new WeakMap<UnitOfWork, Claim>();
  /** What a connection hook's socket claims, before `authorize`. */
  readonly #claimed = new WeakMap<UnitOfWork, Route>();
  /** Gateways that share a server each hear of a connection. */
  readonly #connecting = new WeakMap<Client, Eventually<Route>>();
  readonly #hooked = new WeakSet<object>();

  constructor(
    private readonly admission: Admission,
    private readonly handshakes: Handshakes,
    private readonly interceptor: NestInterceptor,
  ) {
    admission.boundaries.set('ws', (host) => {
      const handshake = handshakes.of(host.switchToWs().getClient<Client>());
      const unit = currentRoute()?.unit;
      // A guard may have lost the context, or swapped it for another socket's.
      const own = unit?.request === handshake.request ? this.#claims.get(unit) : undefined;
      const { request } = handshake;
      return { claim: own ?? handshake.newClaim(), request, user: request.user };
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
        logRejection(outsideRoute(() => this.#connect(client, rest, connect))),
      );
    adapter.bindMessageHandlers = (client, handlers, transform): unknown => {
      const routed = handlers.map((handler) => ({
        ...handler,
        callback: (...args: unknown[]) =>
          outsideRoute(async () => await this.#receive(client, () => handler.callback(...args))),
      }));
      return bindMessages(client, routed, transform);
    };
    if (!bindDisconnect) return;
    adapter.bindClientDisconnect = (client, disconnect: Callback): unknown =>
      bindDisconnect(client, (...args: unknown[]) =>
        outsideRoute(() => {
          const admitted = this.#admitHook(client, disconnect);
          logRejection(andThen(admitted, (route) => runInRoute(route, () => disconnect(...args))));
        }),
      );
  }

  #connect(client: Client, rest: unknown[], connect: Callback): unknown {
    let admitted = this.#connecting.get(client);
    if (!admitted) {
      client[INTERCEPTOR] = this.interceptor;
      const upgrade = client.request ?? (rest[0] as TenantRequest | undefined);
      this.handshakes.of(client, upgrade).onTenant = (entry) => closeWithTenant(client, entry);
      this.#connecting.set(client, (admitted = this.#admitHook(client, connect)));
      // A turn later, when every gateway has bound its handlers.
      if (admitted instanceof Promise) holdMessages(client, admitted.then());
    }
    const waited = admitted instanceof Promise;
    return andThen(admitted, (route) =>
      waited && !isOpen(client) ? undefined : runInRoute(route, () => connect(client, ...rest)),
    );
  }

  #receive(client: Client, handle: () => unknown): unknown {
    const handshake = this.handshakes.of(client);
    const claim = handshake.newClaim();
    this.#claims.set(claim.route.unit, claim);
    return andThen(this.admission.advance(claim, handshake.request, 'route'), (route) =>
      callInRoute(route, handle),
    );
  }

  /** Nest runs no guard or interceptor before a connection hook, which may well send data. */
  #admitHook(client: Client, hook: Callback): Eventually<Route> {
    const handshake = this.handshakes.of(client);
    const claim = handshake.newClaim();
    const context = new ExecutionContextHost([client], client.constructor as Type, hook);
    context.setType('ws');
    return andThen(this.admission.advance(claim, handshake.request, 'route'), (claimed) => {
      this.#claimed.set(claimed.unit, claimed);
      return this.admission.admitNow(claim, handshake.request, context);
    });
  }

  /** A hook that signs the user in asks for the claimed tenant, as a log-in route does. */
  #hookGateway(gateway: object): void {
    if (this.#hooked.has(gateway)) return;
    this.#hooked.add(gateway);
    const hooks = gateway as Record<string, Callback | undefined>;
    for (const name of CONNECTION_HOOKS) {
      const hook = hooks[name];
      const { policy } = resolveMethod(Object.getPrototypeOf(gateway) as object, name);
      if (!hook || policy.tenant?.authorize !== false) continue;
      const asClaimed: Callback = (...args) => {
        const unit = currentRoute()?.unit;
        const route = (unit && this.#claimed.get(unit)) ?? currentRoute();
        return runInRoute(route, () => hook.apply(gateway, args));
      };
      // Nest finds the hook's filters through the prototype chain.
      hooks[name] = Object.setPrototypeOf(asClaimed, hook) as Callback;
    }
  }
}
