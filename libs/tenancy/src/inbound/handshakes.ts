// Keeps each socket's handshake, from which every message's tenant is resolved and authorized anew.

import { RequestState } from '../context/request-state';
import { isSameTenant, replacedTenant, type TenantSnapshot } from '../tenants/tenant-snapshot';
import type { TenantRequest } from './resolvers';
import type { TenantAuthorizer } from './tenant-authorizer';
import type { TenantResolution } from './tenant-resolution';

interface HasUser {
  readonly user?: unknown;
}

/** A socket of socket.io or ws, or the context of a graphql-ws connection. */
export interface SocketLike extends HasUser {
  readonly data?: HasUser;
  readonly handshake?: HasUser & { readonly auth?: TenantRequest['connectionParams'] };
  readonly connectionParams?: TenantRequest['connectionParams'];
  readonly extra?: HasUser & { readonly request?: TenantRequest };
}

/** The request that opened a socket, and what its signature vouched for at that time. */
export class Handshake {
  readonly request: TenantRequest;
  /** Called once for each tenant that the socket acts for. */
  onTenant: ((snapshot: TenantSnapshot) => void) | undefined;
  /** Called each time that the socket's tenant is authorized. */
  onAuthorized: ((snapshot: TenantSnapshot) => void) | undefined;
  readonly #opened: TenantResolution;
  readonly #tenants = new Map<string, TenantSnapshot>();

  constructor(
    authorizer: TenantAuthorizer,
    service: string,
    socket: SocketLike,
    upgrade: TenantRequest,
  ) {
    const { handshake, extra } = socket;
    // The request is derived, not changed: socket.io's namespaces share it, and may have different
    // users.
    this.request = Object.create(upgrade, {
      connectionParams: { value: handshake?.auth ?? socket.connectionParams },
      user: {
        get: () =>
          socket.user ?? socket.data?.user ?? handshake?.user ?? extra?.user ?? upgrade.user,
      },
    }) as TenantRequest;
    this.#opened = authorizer.open(upgrade.headers, { audience: service, kind: 'request' });
    this.#opened.onTenant = (snapshot) => this.#stayWith(snapshot);
    this.#opened.onAuthorized = (snapshot) => this.onAuthorized?.(snapshot);
  }

  /** Starts the resolution of one message, with a request state of its own. */
  newResolution(): TenantResolution {
    const requestState = new RequestState(this.request);
    const { positions, authorizer } = this.#opened.context.requestState;
    requestState.authorizer = authorizer;
    if (positions) requestState.positions = new Map(positions);
    return this.#opened.fork(requestState);
  }

  /** A socket that was opened for a removed tenant never acts for the next with that id. */
  #stayWith(snapshot: TenantSnapshot): void {
    const first = this.#tenants.get(snapshot.key);
    if (first && !isSameTenant(first, snapshot)) throw replacedTenant(snapshot.key);
    if (first) return;
    this.#tenants.set(snapshot.key, snapshot);
    this.onTenant?.(snapshot);
  }
}

/** The handshakes of an app's open sockets. */
export class Handshakes {
  readonly #bySocket = new WeakMap<object, Handshake>();

  constructor(
    private readonly authorizer: TenantAuthorizer,
    private readonly service: string,
  ) {}

  of(socket: SocketLike, upgrade?: Partial<TenantRequest>): Handshake {
    let handshake = this.#bySocket.get(socket);
    if (!handshake) {
      const request = upgrade?.headers ? (upgrade as TenantRequest) : { headers: {} };
      handshake = new Handshake(this.authorizer, this.service, socket, request);
      this.#bySocket.set(socket, handshake);
    }
    return handshake;
  }
}
