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
import { outsideContext, runInContext } from '../../context/context';
import { onTenantEnd } from '../../context/tenant-end';
import type { TenancyError } from '../../errors';
import type { TenancyInterceptor } from '../../inbound/tenancy.interceptor';
import type { TenantAuthorizer } from '../../inbound/tenant-authorizer';
import type { TenantResolution } from '../../inbound/tenant-resolution';
import { STORED_SIGNATURE_TTL_MS } from '../../queues/delivery-rules';
import { continueTrace } from '../../queues/trace';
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
  messageContext: object,
) => unknown;

/** Opens a context for each message that a server receives, before its guards run. */
export class MessageTransportAdapter {
  readonly #receipts = new Receipts();
  readonly #wrappers = new WeakSet<object>();
  /** The `@Ctx()` values of messages whose sender expects no reply. */
  readonly #events = new WeakSet<object>();

  constructor(
    private readonly authorizer: TenantAuthorizer,
    private readonly interceptor: TenancyInterceptor,
    private readonly parking: Parking,
  ) {
    authorizer.transportAdapters.set('rpc', (host) => {
      // An exception filter's host has no handler.
      const handler = (host as Partial<ExecutionContext>).getHandler?.();
      return handler && Delivery.of(host)?.incomingCallAt(handler, host.getArgByIndex(1));
    });
  }

  mount(server: Server): void {
    if (server instanceof ServerKafka) consumeByTenant(server);
    // Wrap at `listen`: every handler is then registered, and an event's are chained to its first.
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
    server.handleEvent = (pattern, packet, messageContext, ...rest) => {
      if (isMessageContext(messageContext)) this.#events.add(messageContext);
      return handleEvent(pattern, packet, messageContext, ...rest);
    };
    // Over TCP such an event is dispatched like a request, except that its packet has no id.
    const tcp = server as unknown as { dispatchMessage?: Dispatch };
    const dispatch = tcp.dispatchMessage?.bind(tcp);
    if (!dispatch) return;
    tcp.dispatchMessage = (socket, packet, pattern, messageContext) => {
      if (packet.id === undefined) this.#events.add(messageContext);
      return dispatch(socket, packet, pattern, messageContext);
    };
  }

  #wrap(original: MessageHandler, server: Server): MessageHandler {
    const handler = original as Handler;
    // Drop any context inherited from the socket or consumer: it is never this message's.
    const wrapper: Handler = (...args) =>
      outsideContext(() => {
        if (server instanceof ServerGrpc) return this.#call(handler, args);
        const [data, messageContext] = args;
        if (!isMessageContext(messageContext)) return handler(...args);
        return original.isEventHandler || this.#events.has(messageContext)
          ? this.#event(() => handler(...args), data, messageContext, server)
          : this.#request(() => handler(...args), messageContext, server);
      });
    this.#wrappers.add(wrapper);
    return Object.assign(wrapper, original);
  }

  async #event(
    handle: () => Promise<unknown>,
    data: unknown,
    messageContext: MessageContext,
    server: Server,
  ): Promise<unknown> {
    const headers = headersOfMessage(messageContext);
    const receiver = receiverOf(messageContext, server);
    let outcome: unknown;
    await this.parking.deliver({
      pattern: receiver.audience,
      data,
      headers,
      context: messageContext,
      receipt: this.#receipts.open(messageContext, server),
      keep: () => this.#receipts.keep(messageContext, server),
      resolveTenant: () => this.authorizer.receive(headers, receiver),
      handle: async (resolution: TenantResolution) => {
        const delivery = new Delivery(messageContext, resolution, 'event', this.interceptor);
        outcome = await continueTrace(headers, () =>
          delivery.enter(messageContext, async () => toEnd(await handle())),
        );
        return delivery.failure;
      },
    });
    return outcome;
  }

  async #request(
    handle: () => Promise<unknown>,
    messageContext: MessageContext,
    server: Server,
  ): Promise<unknown> {
    const receipt = this.#receipts.open(messageContext, server);
    const headers = headersOfMessage(messageContext);
    const resolution = await this.authorizer.receive(headers, receiverOf(messageContext, server));
    const delivery = new Delivery(messageContext, resolution, 'request', this.interceptor);
    // After a failure the handler has not acknowledged, and the caller has its error, so discard.
    return (await continueTrace(headers, () => answer(delivery, messageContext, handle))).pipe(
      finalize(() => delivery.failure && receipt()?.discard()),
    );
  }

  async #call(handler: Handler, args: unknown[]): Promise<unknown> {
    // A @GrpcStreamCall() handler gets the call first; the others, after data and metadata.
    const call = (args[2] ?? args[0]) as GrpcCall;
    const headers = headersOfCall(call);
    const resolution = await this.authorizer.receive(headers, { audience: call.getPath() });
    const delivery = new Delivery(call, resolution, 'grpc', this.interceptor);
    // A stream's later messages come from the socket, which many calls share.
    const scope = new AsyncResource('tenancy.call');
    const emit = call.emit.bind(call);
    call.emit = (...event) =>
      scope.runInAsyncScope(() => runInContext(delivery.context, () => emit(...event)));
    if (call === args[0]) endWithTenant(call, resolution, args[1]);
    return continueTrace(headers, () => answer(delivery, args[1], () => handler(...args)));
  }
}

function receiverOf(messageContext: MessageContext, server: Server): Omit<Receiver, 'kind'> {
  const isStored = [KafkaContext, RmqContext, MqttContext].some(
    (type) => messageContext instanceof type,
  );
  const storedAt =
    messageContext instanceof KafkaContext ? Number(messageContext.getMessage().timestamp) : 0;
  return {
    audience: audienceOf(destinationOf(messageContext), server),
    ttlMs: isStored ? STORED_SIGNATURE_TTL_MS : undefined,
    storedAt: storedAt > 0 ? storedAt : undefined,
  };
}

/**
 * Ends a `@GrpcStreamCall()` when its tenant is suspended or removed. Such a handler works on the
 * call itself, and returns no stream that could be ended.
 */
function endWithTenant(call: GrpcCall, { context }: TenantResolution, callback: unknown): void {
  const end = (reason: TenancyError): void => {
    if (typeof callback === 'function') Reflect.apply(callback, undefined, [grpcStatusOf(reason)]);
    else call.emit('error', grpcStatusOf(reason));
  };
  // grpc-js emits this however a call ends.
  call.once('cancelled', onTenantEnd(context, end));
}

function isMessageContext(messageContext: unknown): messageContext is MessageContext {
  return typeof (messageContext as Partial<MessageContext> | undefined)?.getMetadata === 'function';
}

/**
 * Runs a handler in the message's context, and subscribes to its reply there too. Interceptors and
 * the handler run on subscription, which Nest would do outside that context.
 */
function answer(
  delivery: Delivery,
  messageContext: unknown,
  handle: () => Promise<unknown>,
): Promise<Observable<unknown>> {
  return delivery.enter(messageContext, async () => {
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
