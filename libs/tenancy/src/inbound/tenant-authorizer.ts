// Turns the tenant id in a request, message or job into a context, in three steps: the resolvers
// read it, the registry looks it up, and `authorize` accepts it. Every transport uses these steps.
// A tenant is trusted only after the last, or with another service's signature.

import { unescape } from 'node:querystring';
import type { ExecutionContext } from '@nestjs/common';
import {
  type CarriedHeaders,
  type Receiver,
  TENANT_HEADER,
  type TenantCarrier,
} from '../context/carrier';
import { asTenant, type Context } from '../context/context';
import { RequestState } from '../context/request-state';
import { TenancyError } from '../errors';
import { andThen, type MaybePromise, orElse } from '../maybe-promise';
import { refuseForeignTokens } from '../scoping/jwt';
import type { Tenant } from '../tenants/tenant';
import { keyOfId } from '../tenants/tenant-id';
import type { TenantRegistry } from '../tenants/tenant-registry';
import { requireActive } from '../tenants/tenant-snapshot';
import { isObject } from '../tenants/validation';
import {
  type Stage,
  STAGES,
  type TenantClaim,
  type TenantRequest,
  type TenantResolver,
} from './resolvers';
import { SessionCheck } from './session-check';
import { type IncomingCall, TenantResolution, type TransportAdapter } from './tenant-resolution';

/** The second argument of `authorize`. */
export interface AuthorizeContext<User = unknown> {
  /** What a guard put on the request or socket. */
  readonly user: User | undefined;
  /** Nest's context of the call, with its request, message or job. */
  readonly executionContext: ExecutionContext;
  /**
   * Tells the tenant from an earlier one with the same id.
   * @internal
   */
  readonly creation?: string;
}

/**
 * Decides whether the caller may act for a tenant. Anything but `true` refuses it.
 *
 * @example
 * ```ts
 * const authorize: Authorize<User> = (tenant, { user }) => user?.tenantIds?.includes(tenant.id);
 * ```
 */
export type Authorize<User = unknown> = (
  tenant: Tenant,
  context: AuthorizeContext<User>,
) => boolean | undefined | Promise<boolean | undefined>;

/**
 * Most methods never throw: they put a refusal in the context, for the interceptor to throw later.
 */
export class TenantAuthorizer {
  /** By the type of execution context. A handler of any other type has no tenant. */
  readonly transportAdapters = new Map<string, TransportAdapter>();
  /** Called with each handler's and job's context, inside that context. */
  onAuthorized: ((context: Context) => void) | undefined;
  /** Whether a guard can change what the resolvers find. */
  readonly readsUser: boolean;

  constructor(
    private readonly registry: TenantRegistry,
    private readonly resolvers: readonly TenantResolver[],
    private readonly authorize: Authorize | 'none' | undefined,
    private readonly carrier: TenantCarrier,
    private readonly checksAccounts: boolean,
  ) {
    // An app's own resolver has no stage, and may read the user.
    this.readsUser = resolvers.some(({ stage = 'user' }) => stage === 'user');
  }

  /** Starts a resolution from the headers that every transport carries. */
  open(headers: CarriedHeaders, receiver: Receiver, request?: unknown): TenantResolution {
    const resolution = new TenantResolution(new RequestState(request));
    resolution.context.requestState.authorizer = this;
    try {
      const { signed, provenance } = this.carrier.read(
        headers,
        receiver,
        resolution.context.requestState,
      );
      const named = headers[TENANT_HEADER];
      if (provenance && typeof named === 'string')
        resolution.provenance = { key: named.trim().toLowerCase(), of: provenance };
      resolution.key = signed;
      resolution.signed = signed !== undefined;
    } catch (error) {
      refuse(resolution, error);
    }
    return resolution;
  }

  /** Resolves the tenant of a message or job, which only its headers name. */
  receive(
    headers: CarriedHeaders,
    receiver: Omit<Receiver, 'kind'>,
  ): MaybePromise<TenantResolution> {
    const resolution = this.open(headers, { ...receiver, kind: 'message' });
    const settled = catchRefusal(resolution, () => {
      recordIds(resolution, headers[TENANT_HEADER] as TenantClaim);
      return this.#lookUp(resolution);
    });
    return andThen(settled, () => resolution);
  }

  /**
   * Runs the resolvers that can run at this stage, and looks the tenant up. A refusal is kept for
   * later, so that the guards answer first and Nest's exception filters see it.
   */
  resolveAt(
    resolution: TenantResolution,
    request: TenantRequest,
    stage: Stage,
    reply?: object,
  ): MaybePromise<Context> {
    const found = catchRefusal(resolution, () => this.#runResolvers(resolution, request, stage, 0));
    const session = this.checksAccounts && SessionCheck.of(request, reply);
    return session ? andThen(found, (context) => (session.step(context, stage), context)) : found;
  }

  /** Runs the remaining resolvers. After the guards, all of them can run. */
  resolveAfterGuards({ resolution, request }: IncomingCall): MaybePromise<Context> {
    return request ? this.resolveAt(resolution, request, 'user') : resolution.context;
  }

  /** Asks `authorize`, and returns the trusted context. Throws `TENANT_FORBIDDEN` if it says no. */
  authorizeTenant(
    context: Context,
    user: unknown,
    executionContext: ExecutionContext,
    session?: SessionCheck,
    isRequired = true,
  ): MaybePromise<Context> {
    const { snapshot, trusted } = context;
    const isOptional = trusted || !isRequired;
    if (!snapshot || (isOptional && !session)) return context;
    const { authorize } = this;
    const { tenant, creation } = snapshot;
    const ask = (given: Tenant) =>
      authorize === 'none' || authorize?.(given, { user, executionContext, creation });
    return andThen(session ? session.admit(tenant, ask, isOptional) : ask(tenant), (authorized) => {
      if (isOptional) return context;
      if (authorized === true) return asTenant(snapshot, context);
      const ifPublic = user
        ? ''
        : ' If the route needs no user, as log-in does, mark it @TenantScoped({ authorize: false }).';
      throw new TenancyError(
        'TENANT_FORBIDDEN',
        `The caller may not act for the tenant "${tenant.id}". Sign in as one of its users.${ifPublic}`,
      );
    });
  }

  /** The last step of a call, which also settles its session. Throws as `authorizeTenant` does. */
  admit(
    { resolution, request, user }: IncomingCall,
    context: Context,
    executionContext: ExecutionContext,
    isRequired: boolean,
  ): MaybePromise<Context> {
    const session = request && this.checksAccounts ? SessionCheck.of(request) : undefined;
    const admitted = this.authorizeTenant(context, user, executionContext, session, isRequired);
    return andThen(admitted, (result) => {
      if (request && user && this.checksAccounts)
        refuseForeignTokens(result, credentialsOf(request, isRequired));
      if (result.trusted && result.snapshot) resolution.onAuthorized?.(result.snapshot);
      return (resolution.context = session?.admitted(result) ?? result);
    });
  }

  /** All three steps at once, for code that no guard or interceptor precedes. */
  resolveAndAuthorize(
    resolution: TenantResolution,
    request: TenantRequest,
    executionContext: ExecutionContext,
  ): MaybePromise<Context> {
    return catchRefusal(resolution, () =>
      andThen(this.resolveAt(resolution, request, 'route'), () =>
        andThen(this.resolveAt(resolution, request, 'user'), (context) =>
          this.admit({ resolution, request, user: request.user }, context, executionContext, true),
        ),
      ),
    );
  }

  #runResolvers(
    resolution: TenantResolution,
    request: TenantRequest,
    stage: Stage,
    from: number,
  ): MaybePromise<Context> {
    const resolver = this.resolvers[from];
    if (!resolver) return this.#lookUp(resolution);
    const next = () => this.#runResolvers(resolution, request, stage, from + 1);
    // An app's own resolver first runs once the HTTP route is known.
    if (
      resolution.finishedResolvers.has(resolver) ||
      STAGES[resolver.stage ?? 'route'] > STAGES[stage]
    )
      return next();
    const reads = resolver.stage ? undefined : resolution.headerReads;
    const answer = reads ? reads.during(() => resolver(request)) : resolver(request);
    return andThen<TenantClaim, Context>(answer, (named) => {
      const found = recordIds(resolution, named);
      // An app's own resolver is done once it finds an id. A built-in one is done only if it reads
      // the bare request: Express may pass a request on to another route, with other parameters
      // and another user.
      if (resolver.stage ? resolver.stage === 'request' : found)
        resolution.finishedResolvers.add(resolver);
      return next();
    });
  }

  #lookUp(resolution: TenantResolution): MaybePromise<Context> {
    if (resolution.key === undefined || resolution.context.snapshot) return resolution.context;
    if (this.carrier.signatureRequired && !resolution.signed) {
      throw new TenancyError(
        'TENANT_FORBIDDEN',
        'This service takes a tenant only with a signature. Call it through a service that has the shared key.',
      );
    }
    const { key, provenance } = resolution;
    const found =
      provenance?.key === key ? this.registry.findFor(key, provenance.of) : this.registry.find(key);
    return andThen(found, (stored) => {
      if (stored?.tenant.status === 'suspended')
        resolution.context = { ...resolution.context, suspended: stored.tenant };
      const snapshot = requireActive(key, stored);
      resolution.onTenant?.(snapshot);
      const { context, signed } = resolution;
      return (resolution.context = signed ? asTenant(snapshot, context) : { ...context, snapshot });
    });
  }
}

/**
 * Records the ids that a resolver found, and throws if they differ. Returns whether it found one.
 */
function recordIds(resolution: TenantResolution, named: TenantClaim): boolean {
  let found = false;
  for (const id of Array.isArray(named) ? (named as unknown[]) : [named]) {
    if (id === undefined || id === null || (typeof id === 'string' && id.trim() === '')) continue;
    const key = keyOfId(id);
    if (key !== (resolution.key ??= key)) {
      throw new TenancyError('TENANT_INVALID', 'The request names more than one tenant. Name one.');
    }
    found = true;
  }
  return found;
}

/** Where a guard may have found a token. A browser sends an old cookie to a log-in route too. */
function credentialsOf(request: TenantRequest & { body?: unknown }, withCookies: boolean): string {
  const { headers, url, body, connectionParams } = request;
  const found = [url, connectionParams && JSON.stringify(connectionParams)];
  for (const [name, value] of Object.entries(headers))
    if (name !== 'referer' && (withCookies || name !== 'cookie')) found.push(String(value));
  if (isObject(body) && !Array.isArray(body) && !ArrayBuffer.isView(body)) {
    for (const value of Object.values(body))
      if (typeof value === 'string' && value.startsWith('eyJ')) found.push(value);
  }
  return found.map((text) => (text?.includes('%') ? unescape(text) : text)).join(' ');
}

function refuse(resolution: TenantResolution, error: unknown): Context {
  const refusal = error instanceof Error ? error : new Error(String(error));
  return (resolution.context = {
    ...resolution.context,
    snapshot: undefined,
    trusted: false,
    refusal,
  });
}

/** Runs a step, and keeps what it throws in the context as a refusal. */
function catchRefusal(
  resolution: TenantResolution,
  step: () => MaybePromise<Context>,
): MaybePromise<Context> {
  if (resolution.context.refusal) return resolution.context;
  return orElse(step, (error) => refuse(resolution, error));
}
