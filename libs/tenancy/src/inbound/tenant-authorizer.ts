import type { ArgumentsHost, ExecutionContext } from '@nestjs/common';
import {
  type CarriedHeaders,
  type Receiver,
  TENANT_HEADER,
  type TenantCarrier,
} from '../context/carrier';
import { newRoute, type Route } from '../context/context';
import { UnitOfWork } from '../context/request-state';
import { TenancyError } from '../errors';
import { andThen, type Eventually } from '../maybe-promise';
import type { Provenance } from '../tenants/creation';
import type { Tenant } from '../tenants/tenant';
import { tenantKey } from '../tenants/tenant-id';
import { requireActive, type TenantEntry, type TenantRegistry } from '../tenants/tenant-registry';
import type { HeaderReads } from './vary';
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

/** What is known so far about the tenant of one request or message. */
export class Claim {
  route: Route;
  key: string | undefined;
  /** Resolvers that have had their say. */
  readonly heard = new Set<TenantResolver>();
  /** What the headers show of the creation of the tenant that they name. */
  provenance: { key: string; of: Provenance } | undefined;
  /** The route with the tenant of the user so far, which a later guard may still replace. */
  ofUser: Route | undefined;
  /** Over HTTP: the headers that the app's own code read to find the tenant. */
  headerReads: HeaderReads | undefined;
  /** On a socket: hears of the tenant that was found, and may refuse it. */
  onTenant: ((entry: TenantEntry) => void) | undefined;

  constructor(unit: UnitOfWork) {
    this.route = newRoute(unit);
  }

  /** A copy for one of the handlers that a request or socket calls, each authorized by itself. */
  fork(unit = this.route.unit): Claim {
    const copy = new Claim(unit);
    copy.key = this.key;
    copy.provenance = this.provenance;
    copy.headerReads = this.headerReads;
    copy.onTenant = this.onTenant;
    copy.route = { ...this.route, unit };
    for (const resolver of this.heard) copy.heard.add(resolver);
    return copy;
  }
}

/** What the interceptor needs of the request or message behind an execution context. */
export interface Arrival {
  readonly claim: Claim;
  /** What the resolvers read. A message has none. */
  readonly request?: TenantRequest;
  /** What a guard put on the request or socket; never anything from a payload. */
  readonly user: unknown;
}

/** Finds the arrival of one type of execution context. */
export type Boundary = (host: ArgumentsHost) => Arrival | undefined;

/** Turns what a client claims into a route: resolve, look up, authorize. */
export class Admission {
  /** By the type of execution context. A handler of any other type has no tenant. */
  readonly boundaries = new Map<string, Boundary>();
  /** Hears of each handler's and job's route, in that route. */
  onAdmitted: ((route: Route) => void) | undefined;
  /** Whether a guard can change what the resolvers find. */
  readonly readsUser: boolean;

  constructor(
    private readonly registry: TenantRegistry,
    private readonly resolvers: readonly TenantResolver[],
    private readonly authorize: Authorize | 'none' | undefined,
    private readonly carrier: TenantCarrier,
  ) {
    this.readsUser = resolvers.some(({ stage = 'user' }) => stage === 'user');
  }

  /** Starts a unit of work from the headers that every transport carries. It never fails. */
  open(headers: CarriedHeaders, receiver: Receiver, request?: unknown): Claim {
    const claim = new Claim(new UnitOfWork(request));
    claim.route.unit.admission = this;
    try {
      const { signed, provenance } = this.carrier.read(headers, receiver, claim.route.unit);
      const named = headers[TENANT_HEADER];
      if (provenance && typeof named === 'string')
        claim.provenance = { key: named.trim().toLowerCase(), of: provenance };
      claim.key = signed;
      if (signed !== undefined) claim.route = { ...claim.route, trusted: true };
    } catch (error) {
      refuse(claim, error);
    }
    return claim;
  }

  /** For a message or job, whose headers alone name the tenant. It never fails. */
  receive(headers: CarriedHeaders, receiver: Omit<Receiver, 'kind'>): Eventually<Claim> {
    const claim = this.open(headers, { ...receiver, kind: 'message' });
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

  /** After the guards, when every resolver can run. It never fails. */
  arrive({ claim, request }: Arrival): Eventually<Route> {
    return request ? this.advance(claim, request, 'user') : claim.route;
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

  #hear(claim: Claim, request: TenantRequest, stage: Stage, from: number): Eventually<Route> {
    const resolver = this.resolvers[from];
    if (!resolver) return this.#lookUp(claim);
    const next = () => this.#hear(claim, request, stage, from + 1);
    if (claim.heard.has(resolver) || STAGES[resolver.stage ?? 'route'] > STAGES[stage])
      return next();
    const reads = resolver.stage ? undefined : claim.headerReads;
    const answer = reads ? reads.during(() => resolver(request)) : resolver(request);
    return andThen<TenantClaim, Route>(answer, (named) => {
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
    const { key, provenance } = claim;
    const found =
      provenance?.key === key ? this.registry.findFor(key, provenance.of) : this.registry.find(key);
    return andThen(found, (stored) => {
      if (stored?.tenant.status === 'suspended')
        claim.route = { ...claim.route, suspended: stored.tenant };
      const entry = requireActive(key, stored);
      claim.onTenant?.(entry);
      return (claim.route = { ...claim.route, entry });
    });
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
