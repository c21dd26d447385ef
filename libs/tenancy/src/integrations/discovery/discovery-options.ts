import { isIP } from 'node:net';
import { IsArray, IsObject, IsOptional, IsString } from 'class-validator';
import { Count, problemsOf, throwIfProblems } from '../../tenants/validation';

/** Options of `TenantDiscoveryModule.forRoot()`. */
export interface DiscoveryOptions {
  /**
   * The shared instances of each service: `http(s)://host:port`, `dns+http://host:port` for every
   * address of a host, or `srv+http://name` for SRV records. A string may list several, separated
   * by commas. A tenant's `settings.services` can name its own instances instead.
   */
  services: Record<string, string | readonly string[]>;
  /** How long an instance that failed is tried last, in ms. Default: 5,000. */
  skipMs?: number;
  /** How long a DNS answer is cached, in ms. Default: 5,000. */
  refreshMs?: number;
  /** DNS servers, as `address` or `address:port`. Default: the system's. */
  dnsServers?: readonly string[];
}

export const ADDRESS_RULE =
  'must list addresses with no path or user, such as http://10.0.0.5:3000, dns+http://orders:3000 or srv+http://orders.service.consul';

const SCHEMES = ['http:', 'https:', 'dns+http:', 'srv+http:'];
// A name is also a URL's host, so it is in lower case and cannot be read as an IP address.
const SERVICE_NAME = /^[a-z][a-z0-9_.-]{0,63}$/;

function parseAddress(address: unknown): URL | undefined {
  if (typeof address !== 'string' || !URL.canParse(address)) return undefined;
  const url = new URL(address);
  const isBare = url.href.replace(/\/$/, '') === `${url.protocol}//${url.host}`;
  const hasStrayPort = url.protocol === 'srv+http:' && url.port !== '';
  return SCHEMES.includes(url.protocol) && url.host && isBare && !hasStrayPort ? url : undefined;
}

/** Parses a list of addresses. Returns nothing if any is malformed. */
export function parseAddresses(given: unknown): URL[] | undefined {
  const list = typeof given === 'string' ? given.split(',') : given;
  if (!Array.isArray(list)) return undefined;
  const addresses = list.map(parseAddress);
  return addresses.every((address) => address !== undefined) ? addresses : undefined;
}

class OptionsSchema {
  @IsObject() services?: unknown;
  @Count(1) skipMs?: unknown;
  @Count(1) refreshMs?: unknown;
  @IsOptional() @IsArray() @IsString({ each: true }) dnsServers?: unknown;
}

function addressProblems({ services, dnsServers = [] }: DiscoveryOptions): string[] {
  const problems = Object.entries(services).flatMap(([name, addresses]) => {
    if (!SERVICE_NAME.test(name))
      return [`services.${name} must be named with a lower-case letter, then a-z 0-9 _ - .`];
    return parseAddresses(addresses) ? [] : [`services.${name} ${ADDRESS_RULE}`];
  });
  const isServer = (server: string) =>
    isIP(server) || isIP(server.replace(/^\[?(.*?)\]?:\d+$/, '$1'));
  if (!dnsServers.every(isServer))
    problems.push("dnsServers must list IP addresses, such as '127.0.0.1:8600'");
  return problems;
}

export function checkDiscoveryOptions(options: DiscoveryOptions): void {
  const problems = problemsOf(OptionsSchema, options, '');
  throwIfProblems(
    'The options of TenantDiscoveryModule are wrong',
    problems.length > 0 ? problems : addressProblems(options),
  );
}
