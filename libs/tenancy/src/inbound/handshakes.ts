import { UnitOfWork } from '../context/request-state';
import { isSameTenant, replacedTenant, type TenantEntry } from '../tenants/tenant-registry';
import type { Admission, Claim } from './tenant-authorizer';
import type { TenantRequest } from './resolvers';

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
  /** Hears of each tenant that the socket acts for, once. */
  onTenant: ((entry: TenantEntry) => void) | undefined;
  readonly #opened: Claim;
  readonly #tenants = new Map<string, TenantEntry>();

  constructor(admission: Admission, service: string, socket: SocketLike, upgrade: TenantRequest) {
    const { handshake, extra } = socket;
    // A view, since the namespaces of socket.io share one request and may have different users.
    this.request = Object.create(upgrade, {
      connectionParams: { value: handshake?.auth ?? socket.connectionParams },
      user: {
        get: () =>
          socket.user ?? socket.data?.user ?? handshake?.user ?? extra?.user ?? upgrade.user,
      },
    }) as TenantRequest;
    this.#opened = admission.open(upgrade.headers, { audience: service, kind: 'request' });
    this.#opened.onTenant = (entry) => this.#stayWith(entry);
  }

  /** Each message is a unit of work, whose tenant is looked up and authorized anew. */
  newClaim(): Claim {
    const unit = new UnitOfWork(this.request);
    const { positions, admission } = this.#opened.route.unit;
    unit.admission = admission;
    if (positions) unit.positions = new Map(positions);
    return this.#opened.fork(unit);
  }

  /** A socket that was opened for a removed tenant never acts for the next with that id. */
  #stayWith(entry: TenantEntry): void {
    const first = this.#tenants.get(entry.key);
    if (first && !isSameTenant(first, entry)) throw replacedTenant(entry.key);
    if (first) return;
    this.#tenants.set(entry.key, entry);
    this.onTenant?.(entry);
  }
}

/** The handshakes of an app's open sockets. */
export class Handshakes {
  readonly #bySocket = new WeakMap<object, Handshake>();

  constructor(
    private readonly admission: Admission,
    private readonly service: string,
  ) {}

  of(socket: SocketLike, upgrade?: Partial<TenantRequest>): Handshake {
    let handshake = this.#bySocket.get(socket);
    if (!handshake) {
      const request = upgrade?.headers ? (upgrade as TenantRequest) : { headers: {} };
      handshake = new Handshake(this.admission, this.service, socket, request);
      this.#bySocket.set(socket, handshake);
    }
    return handshake;
  }
}
