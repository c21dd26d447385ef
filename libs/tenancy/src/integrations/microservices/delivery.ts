import type { ArgumentsHost } from '@nestjs/common';
import { ContextClsStoreMap } from 'nestjs-cls';
import { type Context, currentStore, runInContext } from '../../context/context';
import type { TenancyError } from '../../errors';
import type { TenancyInterceptor } from '../../inbound/tenancy.interceptor';
import type { IncomingCall, TenantResolution } from '../../inbound/tenant-resolution';

const DELIVERY = Symbol('tenancy.delivery');

type Holder = { [DELIVERY]?: Delivery; user?: unknown } | null | undefined;

/** One message on its way through Nest's guards, interceptors and filters. */
export class Delivery {
  /** Why the message was not handled. */
  failure: TenancyError | undefined;
  /** The message's context. It becomes the handler's once the message is authorized. */
  context: Context;

  readonly #resolutions = new Map<object, TenantResolution>();

  /**
   * @param holder The transport's object for this one message: its `@Ctx()` value, or a gRPC call.
   */
  constructor(
    private readonly holder: object,
    private readonly resolution: TenantResolution,
    readonly kind: 'event' | 'request' | 'grpc',
    readonly interceptor: TenancyInterceptor,
  ) {
    this.context = resolution.context;
    Object.defineProperty(holder, DELIVERY, { value: this, configurable: true });
  }

  static of(host: ArgumentsHost): Delivery | undefined {
    if (host.getType() !== 'rpc') return undefined;
    return host.getArgs<Holder[]>().find((arg) => arg?.[DELIVERY])?.[DELIVERY];
  }

  /** Runs the guards and all that follows them with the tenant that the message names. */
  enter<T>(messageContext: unknown, work: () => T): T {
    return runInContext(this.resolution.context, () => {
      // The app's ClsGuard would otherwise start an empty store.
      if (typeof messageContext === 'object' && messageContext)
        ContextClsStoreMap.setByRaw(messageContext, currentStore() ?? {});
      return work();
    });
  }

  /** An event may have several handlers, and each is authorized after its own guards. */
  incomingCallAt(handler: object, messageContext: unknown): IncomingCall {
    const resolution = this.#resolutions.get(handler) ?? this.resolution.fork();
    this.#resolutions.set(handler, resolution);
    return { resolution, user: (messageContext as Holder)?.user ?? (this.holder as Holder)?.user };
  }
}
