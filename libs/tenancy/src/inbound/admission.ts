import type { ExecutionContext } from '@nestjs/common';
import { type CarriedHeaders, TENANT_HEADER, type TenantCarrier } from '../context/carrier';
import { isThenable } from '../context/lazy-results';
import { newRoute, type Route } from '../context/route';
import { UnitOfWork } from '../context/unit-of-work';
import { TenancyError } from '../errors';
import type { Tenant } from '../tenants/tenant';
import { tenantKey } from '../tenants/tenant-id';
import type { TenantRegistry } from '../tenants/tenant-registry';
import {
  type Stage,
  STAGES,
  type TenantClaim,
  type TenantRequest,
  type TenantResolver,
} from './resolvers';

export interface AuthorizeContext<User = unknown> {
  /** What a guard put on the request or socket. */
  readonly user: User | undefined;
  readonly executionContext: ExecutionContext;
}

/** Admits only on `true`. */
export type Authorize<User = unknown> = (
  tenant: Tenant,
  context: AuthorizeContext<User>,
) => boolean | undefined | Promise<boolean | undefined>;

/** Most requests need no wait, and on Node 20 every promise costs. */
export type Eventually<T> = T | Promise<T>;

export function andThen<T, R>(
  value: Eventually<T>,
  next: (value: T) => Eventually<R>,
): Eventually<R> {
  return isThenable(value) ? Promise.resolve(value).then(next) : next(value);
}

/** What is known so far about the tenant of one request or message. */
export class Claim {
  route: Route;
  key: string | undefined;
  /** Resolvers that have had their say. */
  readonly heard = new Set<TenantResolver>();

  constructor(unit: UnitOfWork) {
    this.route = newRoute(unit);
  }

  /** A copy for one of the handlers that a request or socket calls, each authorized by itself. */
  fork(unit = this.route.unit): Claim {
    const copy = new Claim(unit);
    copy.key = this.key;
    copy.route = { ...this.route, unit };
    for (const resolver of this.heard) copy.heard.add(resolver);
    return copy;
  }
}

/** What the interceptor needs of the request or message behind an execution context. */
export interface Arrival {
  readonly claim: Claim;
  /** What a guard put on the request or socket; never anything from a payload. */
  readonly user: unknown;
}

/** Finds the arrival of one type of execution context, with every resolver heard. */
export type Boundary = (context: ExecutionContext) => Eventually<Arrival | undefined>;

/** Turns what a client claims into a route: resolve, look up, authorize. */
export class Admission {
  /** By the type of execution context. A handler of any other type has no tenant. */
  readonly boundaries = new Map<string, Boundary>();

  constructor(
    private readonly registry: TenantRegistry,
    private readonly resolvers: readonly TenantResolver[],
    private readonly authorize: Authorize | 'none' | undefined,
    private readonly carrier: TenantCarrier,
  ) {}

  /** Starts a unit of work from the headers that every transport carries. It never fails. */
  open(headers: CarriedHeaders, audience: string, request?: unknown): Claim {
    const claim = new Claim(new UnitOfWork(request));
    try {
      claim.key = this.carrier.read(headers, audience, claim.route.unit);
      if (claim.key !== undefined) claim.route = { ...claim.route, trusted: true };
    } catch (error) {
      refuse(claim, error);
    }
    return claim;
  }

  /** For a message or job, whose headers alone name the tenant. It never fails. */
  receive(headers: CarriedHeaders, audience: string): Eventually<Claim> {
    const claim = this.open(headers, audience);
    const settled = settle(claim, () => {
      note(claim, headers[TENANT_HEADER] as TenantClaim);
      return this.#lookUp(claim);
    });
    return andThen(settled, () => claim);
  }

  /**
   * Runs the resolvers that can run by now. It never fails: a refusal waits in the route, so that
   * the guards answer first and Nest's exception filters see it.
   */
  advance(claim: Claim, request: TenantRequest, stage: Stage): Eventually<Route> {
    return settle(claim, () => this.#hear(claim, request, stage, 0));
  }

  /** After the guards, when every resolver can run. */
  arrive(claim: Claim, request: TenantRequest): Eventually<Arrival> {
    return andThen(this.advance(claim, request, 'user'), () => ({ claim, user: request.user }));
  }

  /** Throws unless the route has no tenant, or one that this user may act for. */
  admit(route: Route, user: unknown, executionContext: ExecutionContext): Eventually<Route> {
    const { entry } = route;
    if (!entry || route.trusted) return route;
    const { authorize } = this;
    const verdict = authorize === 'none' || authorize?.(entry.tenant, { user, executionContext });
    return andThen(verdict, (admitted) => {
      if (admitted === true) return { ...route, trusted: true };
      throw new TenancyError(
        'TENANT_FORBIDDEN',
        `The caller may not act for the tenant "${entry.tenant.id}". Sign in as one of its users.`,
      );
    });
  }

  /** For code that no guard or interceptor precedes. It never fails: a refusal waits in the route. */
  admitNow(
    claim: Claim,
    request: TenantRequest,
    executionContext: ExecutionContext,
  ): Eventually<Route> {
    return settle(claim, () =>
      andThen(this.#hear(claim, request, 'user', 0), (route) =>
        andThen(
          this.admit(route, request.user, executionContext),
          (admitted) => (claim.route = admitted),
        ),
      ),
    );
  }

  /** For a stream that outlasts its admission. Throws if the tenant is no longer active. */
  renew(route: Route): Eventually<Route> {
    if (!route.entry) return route;
    return andThen(this.registry.active(route.entry.key), (entry) => ({ ...route, entry }));
  }

  #hear(claim: Claim, request: TenantRequest, stage: Stage, from: number): Eventually<Route> {
    const resolver = this.resolvers[from];
    if (!resolver) return this.#lookUp(claim);
    const next = () => this.#hear(claim, request, stage, from + 1);
    if (claim.heard.has(resolver) || STAGES[resolver.stage ?? 'route'] > STAGES[stage])
      return next();
    return andThen<TenantClaim, Route>(resolver(request), (named) => {
      const found = note(claim, named);
      // Parameters and user can still change: Express may pass a request on to another route.
      if (resolver.stage ? resolver.stage === 'request' : found) claim.heard.add(resolver);
      return next();
    });
  }

  #lookUp(claim: Claim): Eventually<Route> {
    if (claim.key === undefined || claim.route.entry) return claim.route;
    if (this.carrier.signatureRequired && !claim.route.trusted) {
      throw new TenancyError(
        'TENANT_FORBIDDEN',
        'This service takes a tenant only with a signature. Call it through a service that has the shared key.',
      );
    }
    return andThen(
      this.registry.active(claim.key),
      (entry) => (claim.route = { ...claim.route, entry }),
    );
  }
}

/** Returns whether a tenant was named. */
function note(claim: Claim, named: TenantClaim): boolean {
  let found = false;
  for (const id of Array.isArray(named) ? (named as unknown[]) : [named]) {
    if (id === undefined || id === null || (typeof id === 'string' && id.trim() === '')) continue;
    const key = tenantKey(id);
    if (key !== (claim.key ??= key)) {
      throw new TenancyError('TENANT_INVALID', 'The request names more than one tenant. Name one.');
    }
    found = true;
  }
  return found;
}

function refuse(claim: Claim, error: unknown): Route {
  const refusal = error instanceof Error ? error : new Error(String(error));
  return (claim.route = { ...claim.route, entry: undefined, trusted: false, refusal });
}

function settle(claim: Claim, step: () => Eventually<Route>): Eventually<Route> {
  if (claim.route.refusal) return claim.route;
  try {
    const route = step();
    return route instanceof Promise ? route.catch((error) => refuse(claim, error)) : route;
  } catch (error) {
    return refuse(claim, error);
  }
}
