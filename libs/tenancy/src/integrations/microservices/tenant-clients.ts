import {
  ClientGrpcProxy,
  ClientKafka,
  ClientMqtt,
  type ClientProxy,
  ClientRMQ,
  type ReadPacket,
} from '@nestjs/microservices';
import { CARRIED_HEADERS, isCarried, type TenantCarrier } from '../../context/carrier';
import { type Context, currentContext, newContext, outsideContext } from '../../context/context';
import { callInContext } from '../../context/lazy-results';
import { TenancyError } from '../../errors';
import { bindReplies } from '../../module/client-replies';
import { STORED_SIGNATURE_TTL_MS } from '../../queues/delivery-rules';
import { audienceOf, ENVELOPE_FIELD } from './wire';

const OWNER = Symbol('tenancy.clients');

type Method = (...args: unknown[]) => unknown;
type DispatchHook = (packet: ReadPacket) => void;

/** The members of a client that are replaced or read, some of them protected. */
interface Client {
  [OWNER]?: TenantClients;
  send: Method;
  emit: Method;
  emitBatch?: Method;
  connect: Method;
  createServiceMethod: (...args: unknown[]) => Method;
  onDispatchHook?: DispatchHook;
  setOnDispatchHook?: (hook: DispatchHook) => void;
  serializer: { serialize: Method };
  options?: { protocolVersion?: number };
}

/** Makes clients send the current tenant. Those that the app's providers hold are found at boot. */
export class TenantClients {
  /** The contexts in which client methods were called. A subscriber's context is not among them. */
  readonly #calls = new WeakSet<Context>();

  /** @internal */
  constructor(
    private readonly carrier: TenantCarrier,
    private readonly signatureTtlMs: number | undefined,
  ) {}

  /**
   * Makes a client that was created after boot send the tenant too. Returns the same client.
   *
   * @example
   * ```ts
   * const client = clients.attach(ClientProxyFactory.create({ transport: Transport.TCP }));
   * ```
   */
  attach<T extends Pick<ClientProxy, 'send' | 'emit'>>(proxy: T): T {
    const client = proxy as unknown as Client;
    if (!client.setOnDispatchHook) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        `${proxy.constructor.name} has no setOnDispatchHook(), so it cannot carry a tenant. Use a ClientProxy of @nestjs/microservices 12.6 or later.`,
      );
    }
    // A client from ClientsModule.register() outlives its app, and may serve the next one.
    const known = client[OWNER] !== undefined;
    client[OWNER] = this;
    if (known) return proxy;
    bindReplies(proxy);
    const owner = () => client[OWNER] ?? this;

    // Nest keeps one hook, and the app may want it too.
    let appHook = client.onDispatchHook;
    client.setOnDispatchHook((packet) => {
      appHook?.(packet);
      owner().#stamp(client, packet);
    });
    client.setOnDispatchHook = (hook) => void (appHook = hook);

    if (proxy instanceof ClientGrpcProxy) {
      const create = client.createServiceMethod.bind(client);
      client.createServiceMethod = (...definition) => {
        const method = create(...definition);
        return (...args) => owner().#call(() => method(...withoutCarriedMetadata(args)));
      };
      return proxy;
    }
    for (const name of ['send', 'emit', 'emitBatch'] as const) {
      const method = client[name]?.bind(client);
      if (method) client[name] = (...args) => owner().#call(() => method(...args));
    }
    // The connection outlives the call that opens it.
    const connect = client.connect.bind(client);
    client.connect = (...args) => outsideContext(() => connect(...args));
    if (proxy instanceof ClientKafka) dropCarriedRecordHeaders(client);
    return proxy;
  }

  /**
   * Runs a client method in its caller's context. Nest builds the packet on subscription, which may
   * happen under another tenant.
   */
  #call(work: () => unknown): unknown {
    const context = { ...(currentContext() ?? newContext()) };
    this.#calls.add(context);
    return callInContext(context, work);
  }

  #stamp(client: Client, packet: ReadPacket): void {
    const context = currentContext();
    if (context?.snapshot && !this.#calls.has(context)) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        'A client method was taken before the app had started, so it cannot tell whose call this is. Call getService() in onModuleInit(), not in a constructor.',
      );
    }
    const stored = [ClientKafka, ClientRMQ, ClientMqtt].some((type) => client instanceof type);
    const headers = this.carrier.headers({
      audience: audienceOf(packet.pattern, client),
      kind: 'message',
      ttlMs: this.signatureTtlMs ?? (stored ? STORED_SIGNATURE_TTL_MS : undefined),
    });
    if (Object.keys(headers).length === 0) return;
    const hasHeaders = client.options?.protocolVersion === 5 || !(client instanceof ClientMqtt);
    if (hasHeaders) packet.metadata = { ...packet.metadata, ...headers };
    else Object.assign(packet, { [ENVELOPE_FIELD]: headers });
  }
}

/**
 * Removes tenancy headers from Kafka payloads. Nest treats any `{ value, headers }` as a record and
 * lets its headers win, so a forwarded request body could otherwise name the tenant.
 */
function dropCarriedRecordHeaders(client: Client): void {
  const { serializer } = client;
  client.serializer = {
    async serialize(...args) {
      const record = (await serializer.serialize(...args)) as { headers?: object };
      const kept = Object.entries(record.headers ?? {}).filter(([name]) => !isCarried(name));
      return { ...record, headers: Object.fromEntries(kept) };
    },
  };
}

/** Removes tenancy headers from forwarded gRPC metadata, whose signature was for another method. */
function withoutCarriedMetadata(args: unknown[]): unknown[] {
  const given = args[1] as { clone?(): { remove(name: string): void } } | undefined;
  const metadata = given?.clone?.();
  if (!metadata) return args;
  for (const name of CARRIED_HEADERS) metadata.remove(name);
  return [args[0], metadata, ...args.slice(2)];
}
