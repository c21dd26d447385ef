import { AsyncResource } from 'node:async_hooks';
import type { ExecutionContext } from '@nestjs/common';
import {
  KafkaContext,
  type MessageHandler,
  MqttContext,
  RmqContext,
  type Server,
  ServerGrpc,
  ServerKafka,
} from '@nestjs/microservices';
import { finalize, isObservable, lastValueFrom, Observable, of, throwError } from 'rxjs';
import type { Receiver } from '../../context/carrier';
import { outsideRoute, runInRoute } from '../../context/context';
import { onTenantEnd } from '../../context/tenant-end';
import type { TenancyError } from '../../errors';
import type { Admission, Claim } from '../../inbound/tenant-authorizer';
import type { TenancyInterceptor } from '../../inbound/tenancy.interceptor';
import { STORED_SIGNATURE_TTL_MS } from '../delivery-rules';
import { Delivery } from './delivery';
import { consumeByTenant } from './kafka-consumer';
import type { Parking } from './parking';
import { Receipts } from './receipts';
import {
  audienceOf,
  destinationOf,
  type GrpcCall,
  grpcStatusOf,
  headersOfCall,
  headersOfMessage,
  type MessageContext,
} from './wire';

type Handler = (...args: unknown[]) => Promise<unknown>;
type Dispatch = (
  socket: unknown,
  packet: { id?: unknown },
  pattern: string,
  context: object,
) => unknown;

/** Opens a route for each message of a server, before its guards. */
export class MessageBoundary {
  readonly #receipts = new Receipts();
  readonly #wrappers = new WeakSet<object>();
  /** The contexts of messages whose sender waits for no reply. */
  readonly #events = new WeakSet<object>();

  constructor(
    private readonly admission: Admission,
    private readonly interceptor: TenancyInterceptor,
    private readonly parking: Parking,
  ) {
    admission.boundaries.set('rpc', (host) => {
      // An exception filter's host has no handler.
      const handler = (host as Partial<ExecutionContext>).getHandler?.();
      return handler && Delivery.of(host)?.arrivalAt(handler, host.getArgByIndex(1));
    });
  }

  mount(server: Server): void {
    if (server instanceof ServerKafka) consumeByTenant(server);
    // By then every handler is registered, and those of one event are chained behind the first.
    const listen = server.listen.bind(server);
    server.listen = (callback): unknown => {
      const handlers = server.getHandlers();
      for (const [pattern, handler] of handlers) {
        if (!this.#wrappers.has(handler)) handlers.set(pattern, this.#wrap(handler, server));
      }
      return listen(callback);
    };
    // An event may reach a @MessagePattern() handler too.
    const handleEvent = server.handleEvent.bind(server);
    server.handleEvent = (pattern, packet, context, ...rest) => {
      if (isMessageContext(context)) this.#events.add(context);
      return handleEvent(pattern, packet, context, ...rest);
    };
    // Over TCP such an event takes the path of a request, and only its packet tells.
    const tcp = server as unknown as { dispatchMessage?: Dispatch };
    const dispatch = tcp.dispatchMessage?.bind(tcp);
    if (!dispatch) return;
    tcp.dispatchMessage = (socket, packet, pattern, context) => {
      if (packet.id === undefined) this.#events.add(context);
      return dispatch(socket, packet, pattern, context);
    };
  }

  #wrap(original: MessageHandler, server: Server): MessageHandler {
    const handler = original as Handler;
    // The context that a socket or consumer happens to carry is never the message's.
    const wrapper: Handler = (...args) =>
      outsideRoute(() => {
        if (server instanceof ServerGrpc) return this.#call(handler, args);
        const [data, context] = args;
        if (!isMessageContext(context)) return handler(...args);
        return original.isEventHandler || this.#events.has(context)
          ? this.#event(() => handler(...args), data, context, server)
          : this.#request(() => handler(...args), context, server);
      });
    this.#wrappers.add(wrapper);
    return Object.assign(wrapper, original);
  }

  async #event(
    handle: () => Promise<unknown>,
    data: unknown,
    context: MessageContext,
    server: Server,
  ): Promise<unknown> {
    const headers = headersOfMessage(context);
    const receiver = receiverOf(context, server);
    let outcome: unknown;
    await this.parking.deliver({
      pattern: receiver.audience,
      data,
      headers,
      context,
      receipt: this.#receipts.open(context, server),
      admit: () => this.admission.receive(headers, receiver),
      handle: async (claim: Claim) => {
        const delivery = new Delivery(context, claim, 'event', this.interceptor);
        outcome = await delivery.enter(context, async () => toEnd(await handle()));
        return delivery.failure;
      },
    });
    return outcome;
  }

  async #request(
    handle: () => Promise<unknown>,
    context: MessageContext,
    server: Server,
  ): Promise<unknown> {
    const receipt = this.#receipts.open(context, server);
    const claim = await this.admission.receive(
      headersOfMessage(context),
      receiverOf(context, server),
    );
    const delivery = new Delivery(context, claim, 'request', this.interceptor);
    // The caller has its answer, and the handler that would have acknowledged did not finish.
    return (await answer(delivery, context, handle)).pipe(
      finalize(() => delivery.failure && receipt()?.discard()),
    );
  }

  async #call(handler: Handler, args: unknown[]): Promise<unknown> {
    // A @GrpcStreamCall() handler gets the call first; the others, after data and metadata.
    const call = (args[2] ?? args[0]) as GrpcCall;
    const claim = await this.admission.receive(headersOfCall(call), { audience: call.getPath() });
    const delivery = new Delivery(call, claim, 'grpc', this.interceptor);
    // A stream's later messages come from the socket, which many calls share.
    const scope = new AsyncResource('tenancy.call');
    const emit = call.emit.bind(call);
    call.emit = (...event) =>
      scope.runInAsyncScope(() => runInRoute(delivery.route, () => emit(...event)));
    if (call === args[0]) endWithTenant(call, claim, args[1]);
    return answer(delivery, args[1], () => handler(...args));
  }
}

function receiverOf(context: MessageContext, server: Server): Omit<Receiver, 'kind'> {
  const isStored = [KafkaContext, RmqContext, MqttContext].some((type) => context instanceof type);
  const storedAt = context instanceof KafkaContext ? Number(context.getMessage().timestamp) : 0;
  return {
    audience: audienceOf(destinationOf(context), server),
    ttlMs: isStored ? STORED_SIGNATURE_TTL_MS : undefined,
    storedAt: storedAt > 0 ? storedAt : undefined,
  };
}

/** A `@GrpcStreamCall()` handler works on the call itself, and returns no stream that could end. */
function endWithTenant(call: GrpcCall, { route }: Claim, callback: unknown): void {
  const end = (reason: TenancyError): void => {
    if (typeof callback === 'function') Reflect.apply(callback, undefined, [grpcStatusOf(reason)]);
    else call.emit('error', grpcStatusOf(reason));
  };
  // grpc-js emits this however a call ends.
  call.once('cancelled', onTenantEnd(route, end));
}

function isMessageContext(context: unknown): context is MessageContext {
  return typeof (context as Partial<MessageContext> | undefined)?.getMetadata === 'function';
}

/** Interceptors and the handler run on subscription, which Nest makes outside the route. */
function answer(
  delivery: Delivery,
  context: unknown,
  handle: () => Promise<unknown>,
): Promise<Observable<unknown>> {
  return delivery.enter(context, async () => {
    const result = await handle();
    if (!isObservable(result)) return of(result);
    const scope = new AsyncResource('tenancy.reply');
    return new Observable((subscriber) =>
      scope.runInAsyncScope(() => result.subscribe(subscriber)),
    );
  });
}

/** Waits for an event's handlers. Their own errors stay in a stream, where Nest expects them. */
async function toEnd(result: unknown): Promise<unknown> {
  if (!isObservable(result)) return result;
  return lastValueFrom(result, { defaultValue: undefined }).catch((error: unknown) =>
    throwError(() => error),
  );
}
