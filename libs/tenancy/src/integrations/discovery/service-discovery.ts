import type { IncomingMessage, ServerResponse } from 'node:http';
import { Logger } from '@nestjs/common';
import { CARRIED_HEADERS, type TenantCarrier } from '../../context/carrier';
import { currentContext } from '../../context/context';
import { latestSnapshot } from '../../context/tenant-settings';
import { describeError, TenancyError } from '../../errors';
import type { TenantRegistry } from '../../tenants/tenant-registry';
import { isObject } from '../../tenants/validation';
import { AddressBook } from './address-book';
import {
  ADDRESS_RULE,
  checkDiscoveryOptions,
  type DiscoveryOptions,
  parseAddresses,
} from './discovery-options';
import { networkFailure } from './network-failure';
import { Rotation } from './rotation';

/** One request that may go to several instances in turn. */
export interface Call<T> {
  readonly method: string;
  send(origin: string): Promise<T>;
  /** Whether the body can still be sent from its start. */
  canResend(): boolean;
  /** Whether an instance has answered or the caller has left, so that a failure is not retried. */
  isOver(): boolean;
}

const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS'];
const MAX_ATTEMPTS = 10;

/** Finds the instances of a service for the current tenant, and spreads calls over them. */
export class ServiceDiscovery {
  readonly #logger = new Logger('Tenancy');
  readonly #shared: Map<string, URL[]>;
  readonly #book: AddressBook;
  readonly #rotation: Rotation;

  /** @internal */
  constructor(
    options: DiscoveryOptions,
    private readonly registry: TenantRegistry,
    private readonly carrier: TenantCarrier,
  ) {
    checkDiscoveryOptions(options);
    const { services, refreshMs = 5_000, skipMs = 5_000, dnsServers = [] } = options;
    this.#shared = new Map(
      Object.entries(services).map(([name, given]) => [name, parseAddresses(given) ?? []]),
    );
    this.#book = new AddressBook(refreshMs, dnsServers);
    this.#rotation = new Rotation(skipMs);
  }

  /** The origins of a service's instances for the current tenant, in the order to try them. */
  async instances(service: string): Promise<string[]> {
    const addresses = this.#addressesOf(service);
    const found = await Promise.all(addresses.map((address) => this.#book.instancesAt(address)));
    return this.#rotation.order(`${service} ${addresses.join()}`, found.flat());
  }

  /**
   * Forwards an incoming request to an instance of `service`, for a gateway. It replaces the
   * client's tenancy headers with this app's own, and calls `proxy` to send the request. `proxy`
   * must reject with the socket's error, and is called again for the next instance if that is safe.
   */
  async forward(
    service: string,
    request: IncomingMessage,
    response: ServerResponse,
    proxy: (origin: string) => Promise<unknown>,
  ): Promise<void> {
    // If a body parser has read the body, `proxy` must send a copy, and so can send it again.
    const isCopied = request.readableEnded;
    const { rawBody } = request as { rawBody?: Buffer };
    if (rawBody) {
      // Nest's `rawBody` is complete and decompressed, however the client sent it.
      delete request.headers['content-encoding'];
      delete request.headers['transfer-encoding'];
      request.headers['content-length'] = String(rawBody.length);
    }
    await this.call(service, {
      method: request.method ?? '',
      canResend: () => isCopied || !request.readableDidRead,
      isOver: () => response.headersSent || response.destroyed,
      send: (origin) => {
        for (const name of CARRIED_HEADERS) delete request.headers[name];
        Object.assign(request.headers, this.carrier.headers({ audience: service }));
        return proxy(origin);
      },
    });
  }

  /** @internal */
  has(service: string): boolean {
    return this.#shared.has(service);
  }

  /** @internal */
  async call<T>(service: string, call: Call<T>): Promise<T> {
    let cause: unknown;
    for (const origin of (await this.instances(service)).slice(0, MAX_ATTEMPTS)) {
      try {
        const answer = await call.send(origin);
        this.#rotation.answered(origin);
        return answer;
      } catch (error) {
        const failure = networkFailure(error);
        if (!failure || call.isOver()) throw error;
        cause = error;
        if (this.#rotation.failed(origin)) {
          this.#logger.warn(`Skipping ${origin} of "${service}": ${describeError(error)}`);
        }
        const isSafe = failure === 'unreached' || SAFE_METHODS.includes(call.method.toUpperCase());
        if (isSafe && call.canResend()) continue;
        const advice = isSafe
          ? 'Send it again'
          : 'Check whether it took effect before you repeat it';
        throw new TenancyError(
          'DATA_SOURCE_UNAVAILABLE',
          `An instance of the service "${service}" failed, and the request cannot safely be sent twice. ${advice}.`,
          { cause, outcomeUnknown: !isSafe },
        );
      }
    }
    throw new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      `No instance of the service "${service}" could be reached. Try again shortly.`,
      { cause },
    );
  }

  /** @internal */
  onApplicationShutdown(): void {
    this.#book.close();
  }

  #addressesOf(service: string): URL[] {
    const shared = this.#shared.get(service);
    if (!shared) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        `No service is named ${JSON.stringify(service)}. Add it to the services of TenantDiscoveryModule.`,
      );
    }
    if (!currentContext()?.snapshot) return shared;
    const { tenant, record } = latestSnapshot(this.registry, 'called a service');
    const services = record.settings?.services ?? {};
    // A mistake here must not send a dedicated tenant's traffic to the shared instances.
    const own = isObject(services) ? parseAddresses(services[service] ?? []) : undefined;
    if (own) return own.length > 0 ? own : shared;
    throw new TenancyError(
      'OPTIONS_INVALID',
      `settings.services.${service} of the tenant "${tenant.id}" ${ADDRESS_RULE}. Update it.`,
    );
  }
}
