import type { ArgumentsHost } from '@nestjs/common';
import { ContextClsStoreMap } from 'nestjs-cls';
import { currentStore, type Route, runInRoute } from '../../context/context';
import type { TenancyError } from '../../errors';
import type { Arrival, Claim } from '../../inbound/tenant-authorizer';
import type { TenancyInterceptor } from '../../inbound/tenancy.interceptor';

const DELIVERY = Symbol('tenancy.delivery');

type Holder = { [DELIVERY]?: Delivery; user?: unknown } | null | undefined;

/** One message on its way through Nest's guards, interceptors and filters. */
export class Delivery {
  /** Why an event was not handled. */
  failure: TenancyError | undefined;
  /** The handler's route, once the message has got that far. */
  route: Route;

  readonly #claims = new Map<object, Claim>();

  /** @param holder The transport's object for this one message: a context, or a gRPC call. */
  constructor(
    private readonly holder: object,
    private readonly claim: Claim,
    readonly kind: 'event' | 'request' | 'grpc',
    readonly interceptor: TenancyInterceptor,
  ) {
    this.route = claim.route;
    Object.defineProperty(holder, DELIVERY, { value: this, configurable: true });
  }

  static of(host: ArgumentsHost): Delivery | undefined {
    if (host.getType() !== 'rpc') return undefined;
    return host.getArgs<Holder[]>().find((arg) => arg?.[DELIVERY])?.[DELIVERY];
  }

  /** Runs the guards and all that follows them with the tenant that the message names. */
  enter<T>(context: unknown, work: () => T): T {
    return runInRoute(this.claim.route, () => {
      // The app's ClsGuard would otherwise start an empty store.
      if (typeof context === 'object' && context)
        ContextClsStoreMap.setByRaw(context, currentStore() ?? {});
      return work();
    });
  }

  /** An event may have several handlers, and each is authorized after its own guards. */
  arrivalAt(handler: object, context: unknown): Arrival {
    const claim = this.#claims.get(handler) ?? this.claim.fork();
    this.#claims.set(handler, claim);
    return { claim, user: (context as Holder)?.user ?? (this.holder as Holder)?.user };
  }
}
