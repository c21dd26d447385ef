// The built-in resolvers. A resolver only reads the id that a request names. `TenantAuthorizer`
// then looks it up and authorizes it, so nothing here has to trust or validate the id.

import type { IncomingHttpHeaders } from 'node:http';
import { TENANT_HEADER } from '../context/carrier';
import { TenancyError } from '../errors';

/** What Express's and Fastify's requests, and a socket's handshake, have in common. */
export interface TenantRequest {
  /** By lower-case name. */
  readonly headers: IncomingHttpHeaders;
  /** The path and the query string. */
  readonly url?: string;
  /** The forwarded host if the HTTP server trusts the proxy, else the `Host` header's. */
  readonly hostname?: string;
  /** The parameters in the path, once the HTTP route is known. */
  readonly params?: unknown;
  /** What a guard has put on the request. */
  readonly user?: unknown;
  /** On a socket: socket.io's `auth`, or graphql-ws's `connectionParams`. */
  readonly connectionParams?: Readonly<Record<string, unknown>>;
}

/** The ids that a request names. More than one is refused, unless they are the same. */
export type TenantClaim = string | readonly string[] | null | undefined;

/**
 * When a resolver can run: on the bare request, once its HTTP route is known, or after the guards.
 */
export const STAGES = { request: 0, route: 1, user: 2 } as const;

export type Stage = keyof typeof STAGES;

/**
 * Reads the tenant that a request names. A function of your own runs before the guards and, if it
 * found nothing, again after them.
 *
 * @example
 * ```ts
 * const fromApiKey: TenantResolver = ({ headers }) => tenantIdOfKey(headers['x-api-key']);
 * ```
 */
export interface TenantResolver<Request = TenantRequest> {
  /** Returns the tenant's id, or nothing if the request names none. */
  (request: Request): TenantClaim | Promise<TenantClaim>;
  /** @internal */
  readonly stage?: Stage;
  /**
   * The headers that its answer depends on.
   * @internal
   */
  readonly varies?: readonly string[];
}

/**
 * A resolver that states its parameter's type, such as `(request: MyRequest) => request.tenantId`.
 * It has two overloads so that TypeScript infers no parameter type from it. A resolver that states
 * none then gets `TenantRequest`, from `TenantResolver`.
 */
export interface AnnotatedResolver {
  /** Returns the tenant's id, or nothing if the request names none. */
  (request: never): TenantClaim | Promise<TenantClaim>;
  /** The same call, as the overload that stops the inference. */
  <Request extends never>(request: Request): TenantClaim | Promise<TenantClaim>;
}

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const DOMAIN = /^[\w-]+(\.[\w-]+)*$/;

export const FORWARDED_HOST = 'X-Forwarded-Host';
/** The headers that a user, a login session or a parsed cookie comes from. */
export const CREDENTIALS = ['Authorization', 'Cookie'];

/**
 * Makes a built-in resolver.
 * @param stage The first stage at which what it reads is there.
 * @param varies The headers that it reads. They go in the response's Vary, so that no cache serves
 * one tenant's answer to another.
 */
function resolverAt(stage: Stage, varies: string[], resolve: TenantResolver): TenantResolver {
  return Object.assign(resolve, { stage, varies });
}

/** Refuses a wrong argument when the resolver is made, which is at boot. */
function check(fits: boolean, problem: string): void {
  if (!fits) throw new TenancyError('OPTIONS_INVALID', problem);
}

function matches(value: unknown, pattern: RegExp): boolean {
  return typeof value === 'string' && pattern.test(value);
}

/** The host, without its port. `hostname` is the forwarded one only if the app trusts its proxy. */
function hostOf({ hostname, headers }: TenantRequest): string {
  return (hostname ?? headers.host ?? '').toLowerCase().replace(/\.?(:\d*)?$/, '');
}

export function cookieValues(header: string | undefined, name: string): string[] {
  return (header?.split(';') ?? [])
    .map((pair) => pair.trim())
    .filter((pair) => pair.startsWith(`${name}=`))
    .map((pair) => pair.slice(name.length + 1).replace(/^"(.*)"$/, '$1'));
}

/** Reads the tenant from a header. Default: `X-Tenant-ID`. */
export function fromHeader(name: string = TENANT_HEADER): TenantResolver {
  check(matches(name, TOKEN), "fromHeader() needs a header's name, such as 'x-tenant-id'.");
  const key = name.toLowerCase();
  // Node joins a repeated header with commas.
  return resolverAt('request', [name], ({ headers }) => headers[key]?.toString().split(','));
}

/**
 * Reads `acme` from `acme.<domain>`. The subdomains in `ignore` (default: `www`) name no tenant.
 *
 * @example
 * ```ts
 * fromSubdomain('example.com', { ignore: ['www', 'api'] });
 * ```
 */
export function fromSubdomain(
  domain: string,
  { ignore = ['www'] }: { ignore?: readonly string[] } = {},
): TenantResolver {
  check(
    matches(domain, DOMAIN),
    "fromSubdomain() needs the domain that tenants are under, with no scheme or port, such as 'example.com'.",
  );
  check(
    Array.isArray(ignore) && ignore.every((name) => matches(name, DOMAIN)),
    "fromSubdomain(): ignore must be a list of subdomains, such as ['www', 'api'].",
  );
  const suffix = `.${domain.toLowerCase()}`;
  const ignored = new Set(ignore.map((name) => name.toLowerCase()));
  return resolverAt('request', [FORWARDED_HOST], (request) => {
    const host = hostOf(request);
    const subdomain = host.slice(0, -suffix.length);
    return host.endsWith(suffix) && !ignored.has(subdomain) ? subdomain : undefined;
  });
}

/**
 * Finds the tenant of a custom domain, in a table of ids by host or through a function.
 *
 * @example
 * ```ts
 * fromDomain({ 'shop.acme.com': 'acme' });
 * ```
 */
export function fromDomain(
  domains: Readonly<Record<string, string>> | TenantResolver<string>,
): TenantResolver {
  if (typeof domains === 'function') {
    return resolverAt('request', [FORWARDED_HOST], (request) => {
      const host = hostOf(request);
      return DOMAIN.test(host) ? domains(host) : undefined;
    });
  }
  const entries = Object.entries(domains ?? {});
  check(
    typeof domains === 'object' &&
      entries.length > 0 &&
      entries.every(([host, id]) => DOMAIN.test(host) && typeof id === 'string'),
    "fromDomain() needs a function, or tenant ids by host, such as { 'shop.acme.com': 'acme' }.",
  );
  const ids = new Map(entries.map(([host, id]) => [host.toLowerCase(), id]));
  return fromDomain((host) => ids.get(host));
}

/** Reads the tenant from a route's parameter, as in `@Controller(':tenant/orders')`. */
export function fromParam(name: string): TenantResolver {
  check(matches(name, /./), "fromParam() needs a path parameter's name, such as 'tenant'.");
  return resolverAt(
    'route',
    [],
    ({ params }) => (params as Record<string, TenantClaim> | undefined)?.[name],
  );
}

/** Reads the tenant from the query string. */
export function fromQuery(name: string): TenantResolver {
  check(matches(name, /./), "fromQuery() needs a query parameter's name, such as 'tenant'.");
  return resolverAt('request', [], ({ url = '' }) => {
    const start = url.indexOf('?');
    return start < 0 ? undefined : new URLSearchParams(url.slice(start)).getAll(name);
  });
}

/** Reads the tenant from a cookie. It needs no cookie parser. */
export function fromCookie(name: string): TenantResolver {
  check(matches(name, TOKEN), "fromCookie() needs a cookie's name, such as 'tenant'.");
  return resolverAt('request', ['Cookie'], ({ headers }) => cookieValues(headers.cookie, name));
}

/** Reads the tenant from a property of the user that the guards have put on the request. */
export function fromUser(claim: string): TenantResolver {
  check(matches(claim, /./), "fromUser() needs the name of a user's property, such as 'tenantId'.");
  return resolverAt('user', CREDENTIALS, ({ user }) => {
    const id = (user as Record<string, TenantClaim | number> | null | undefined)?.[claim];
    return typeof id === 'number' ? String(id) : id;
  });
}
