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
import { channelPrefix } from '../scoping/key-prefix';
import { applyScoping } from '../scoping/scoping';
import { admitById, admitToRooms, type RoomAdapter } from '../scoping/socket-rooms';
import { asSocket, ownerOfSocket, tenantOfSocket, trackSocket } from '../scoping/socket-tenant';
import { isSameTenant } from '../tenants/tenant-snapshot';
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
import { ioServerScoping, type OnConnection, wsServerScoping } from './socket-servers';
import type { TenantAuthorizer } from './tenant-authorizer';
import type { TenantResolution } from './tenant-resolution';

type Client = GatewayClient &
  SocketLike & {
    readonly request?: TenantRequest;
    readonly id: string;
    readonly nsp?: { readonly adapter: RoomAdapter };
  };
type Callback = (...args: unknown[]) => unknown;

const CONNECTION_HOOKS = ['handleConnection', 'handleDisconnect'];

/** What `authorize` is given as the handler of a connection hook. */
function connectionHook(): void {}

/** Keeps the broadcasts of a socket's work to the tenant that it names, even if that is refused. */
function ofSocket(context: Context, client: Client): Context {
  return context.snapshot ? context : { ...context, socketTenant: () => ownerOfSocket(client) };
}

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
  readonly #onConnection: OnConnection = (client: Client, rest, announce) =>
    this.#connect(client, rest, () => asSocket(client, announce));
  readonly #wsServers = wsServerScoping(this.#onConnection);
  readonly ioServers = ioServerScoping(this.#onConnection);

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

    adapter.bindClientConnect = (server, connect: Callback): unknown => {
      // A gateway with a namespace is given that, and not the server.
      const { server: whole = server } = server as { server?: unknown };
      applyScoping(this.ioServers, whole as object);
      applyScoping(this.#wsServers, server as object);
      return bindConnect(server, (client: Client, ...rest: unknown[]) =>
        this.#connect(client, rest, (context) =>
          runInContext(context, () => connect(client, ...rest)),
        ),
      );
    };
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
          const authorized = this.#authorizeHook(client);
          logRejection(
            andThen(authorized, (context) => runInContext(context, () => disconnect(...args))),
          );
        }),
      );
  }

  /** Authorizes a new connection, once for all the listeners of its server. */
  #open(client: Client, rest: unknown[]): MaybePromise<Context> {
    const known = this.#connecting.get(client);
    if (known) return known;
    client[INTERCEPTOR] = this.interceptor;
    const handshake = this.handshakes.of(client, client.request ?? (rest[0] as TenantRequest));
    const tenant = trackSocket(client, handshake.request);
    handshake.onTenant = (snapshot) => {
      tenant.named = snapshot;
      closeWithTenant(client, snapshot);
      if (client.nsp && isOpen(client))
        admitById(client.nsp.adapter, client.id, channelPrefix(snapshot));
    };
    handshake.onAuthorized = (snapshot) => {
      if (isSameTenant(snapshot, tenant.authorized) || !isOpen(client)) return;
      tenant.named = tenant.authorized = snapshot;
      if (client.nsp) admitToRooms(client.nsp.adapter, client.id, channelPrefix(snapshot));
    };
    const authorized = this.#authorizeHook(client);
    this.#connecting.set(client, authorized);
    if (!(authorized instanceof Promise)) return authorized;
    const settled = authorized.then((context) => this.#connecting.set(client, context));
    // Messages wait one tick longer, until every listener has been told of the connection.
    holdMessages(client, settled);
    return authorized;
  }

  /** Tells a server's listeners of a connection once it is authorized or refused. */
  #connect(client: Client, rest: unknown[], announce: (context: Context) => unknown): void {
    const authorized = outsideContext(() => this.#open(client, rest));
    const waited = authorized instanceof Promise;
    logRejection(
      andThen(authorized, (context) =>
        waited && !isOpen(client) ? undefined : outsideContext(() => announce(context)),
      ),
    );
  }

  #receive(client: Client, handle: () => unknown): unknown {
    const handshake = this.handshakes.of(client);
    const resolution = handshake.newResolution();
    this.#resolutions.set(resolution.context.requestState, resolution);
    return andThen(this.authorizer.resolveAt(resolution, handshake.request, 'route'), (context) =>
      callInContext(ofSocket(context, client), handle),
    );
  }

  /**
   * Authorizes a connection hook. Nest runs no guard or interceptor before one, and it may send
   * data.
   */
  #authorizeHook(client: Client): MaybePromise<Context> {
    const handshake = this.handshakes.of(client);
    const resolution = handshake.newResolution();
    const executionContext = new ExecutionContextHost(
      [client],
      client.constructor as Type,
      connectionHook,
    );
    executionContext.setType('ws');
    return andThen(
      this.authorizer.resolveAt(resolution, handshake.request, 'route'),
      (resolved) => {
        this.#resolved.set(resolved.requestState, resolved);
        return andThen(
          this.authorizer.resolveAndAuthorize(resolution, handshake.request, executionContext),
          (context) => {
            const tenant = tenantOfSocket(client);
            if (tenant) tenant.refusal = context.refusal;
            return ofSocket(context, client);
          },
        );
      },
    );
  }

  /**
   * Gives a hook with `{ authorize: false }` the tenant that its socket names, as a log-in route
   * gets. `handleConnection` may sign the user in, so a refused socket is authorized again after it.
   */
  #hookGateway(gateway: object): void {
    if (this.#hooked.has(gateway)) return;
    this.#hooked.add(gateway);
    const hooks = gateway as Record<string, Callback | undefined>;
    for (const name of CONNECTION_HOOKS) {
      const hook = hooks[name];
      if (!hook) continue;
      const { decoratorOptions } = resolveMethod(Object.getPrototypeOf(gateway) as object, name);
      const skipsAuthorize = decoratorOptions.tenant?.authorize === false;
      const wrapper: Callback = (...args) => {
        const current = currentContext();
        const resolved = skipsAuthorize && current && this.#resolved.get(current.requestState);
        const call = () => hook.apply(gateway, args);
        if (name !== 'handleConnection') return runInContext(resolved || current, call);
        const client = args[0] as Client;
        const result = runInContext(this.#followingUser(client, resolved || current), call);
        return andThen(result, (value) => {
          if (isOpen(client)) void this.#authorizeAgain(client);
          return value;
        });
      };
      // Nest finds the hook's filters through the prototype chain.
      hooks[name] = Object.setPrototypeOf(wrapper, hook) as Callback;
    }
  }

  /** Once `handleConnection` has signed a user in, its broadcasts keep to that user's tenant. */
  #followingUser(client: Client, context: Context | undefined): Context | undefined {
    if (!context || context.snapshot) return context;
    const { request } = this.handshakes.of(client);
    let { user } = request;
    let pending: Promise<unknown> | undefined;
    const socketTenant = () => {
      if (request.user !== user) {
        user = request.user;
        const authorized = this.#authorizeAgain(client);
        const settle = () => (pending = undefined);
        if (authorized instanceof Promise) pending = authorized.then(settle, settle);
      }
      const owner = ownerOfSocket(client);
      return pending && !owner.snapshot ? pending.then(() => ownerOfSocket(client)) : owner;
    };
    return { ...context, socketTenant };
  }

  #authorizeAgain(client: Client): MaybePromise<Context> | undefined {
    const tenant = tenantOfSocket(client);
    if (!tenant || tenant.authorized) return undefined;
    const authorized = outsideContext(() => this.#authorizeHook(client));
    logRejection(authorized);
    return authorized;
  }
}
