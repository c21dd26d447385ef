// Decides which outgoing HTTP requests carry the tenant, and for which audience.

import { IsObject, IsOptional } from 'class-validator';
import type { TenantCarrier } from '../../context/carrier';
import { problemsOf, throwIfProblems } from '../../tenants/validation';
import type { Call, ServiceDiscovery } from '../discovery/service-discovery';
import { Exchange } from './exchange';

/** Options of `TenantHttpModule.forRoot()`. */
export interface TenantHttpOptions {
  /**
   * The origins that are sent the tenant, each with its audience: the `service` option of the app
   * there. Default: none, so only the services of `TenantDiscoveryModule` are sent it.
   */
  origins?: Record<string, string>;
}

class OptionsSchema {
  @IsOptional() @IsObject() origins?: unknown;
}

function isOrigin(text: string): boolean {
  if (!/^https?:\/\/[^*]+$/i.test(text) || !URL.canParse(text)) return false;
  const { href, origin } = new URL(text);
  return href === `${origin}/`;
}

function originProblems({ origins = {} }: TenantHttpOptions): string[] {
  // Errors name an origin by its position, since a wrong one may hold a password.
  return Object.entries(origins).flatMap(([origin, audience], index) =>
    isOrigin(origin) && typeof audience === 'string' && audience !== ''
      ? []
      : `entry ${index + 1} of origins must be an origin with no path, user or wildcard, and an audience, such as { 'http://billing:3000': 'billing' }`,
  );
}

/** Where the tenant may go: the listed origins, and the services that discovery knows. */
export class Destinations {
  readonly #audiences: Map<string, string>;

  constructor(
    options: TenantHttpOptions,
    private readonly carrier: TenantCarrier,
    private readonly discovery: ServiceDiscovery | undefined,
  ) {
    const problems = problemsOf(OptionsSchema, options, '');
    throwIfProblems(
      'The options of TenantHttpModule are wrong',
      problems.length > 0 ? problems : originProblems(options),
    );
    this.#audiences = new Map(
      Object.entries(options.origins ?? {}).map(([origin, to]) => [new URL(origin).origin, to]),
    );
  }

  /** Starts a call as the current tenant. */
  exchange(): Exchange {
    return new Exchange(this.carrier);
  }

  /** The audience of a listed origin. */
  listed(origin: string): string | undefined {
    return this.#audiences.get(origin);
  }

  audienceOf(url: URL): string | undefined {
    return this.#serviceOf(url) ?? this.listed(url.origin);
  }

  /** Sends a call to the URL's origin or, if that names a service, to one of its instances. */
  deliver<T>(url: URL, call: Call<T>): Promise<T> {
    const service = this.#serviceOf(url);
    return service && this.discovery ? this.discovery.call(service, call) : call.send(url.origin);
  }

  #serviceOf({ protocol, host }: URL): string | undefined {
    return protocol === 'http:' && this.discovery?.has(host) ? host : undefined;
  }
}

/** Joined as text, since a path that starts with `//` would otherwise be read as a host. */
export function atOrigin(origin: string, { pathname, search }: URL): string {
  return `${origin}${pathname}${search}`;
}
