import { UnitOfWork } from '../context/unit-of-work';
import type { Admission, Claim } from './admission';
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
  readonly #opened: Claim;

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
    this.#opened = admission.open(upgrade.headers, service);
  }

  /** Each message is a unit of work, whose tenant is looked up and authorized anew. */
  newClaim(): Claim {
    const unit = new UnitOfWork(this.request);
    const { positions } = this.#opened.route.unit;
    if (positions) unit.positions = new Map(positions);
    return this.#opened.fork(unit);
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
