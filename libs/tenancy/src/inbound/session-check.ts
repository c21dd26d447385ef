// Keeps a session that was written under one tenant from signing anyone in under another. Its values
// are hidden there, unless they sign in an account that is kept centrally. The signs of one are:
// the user was loaded from shared data; the log-in used no tenant data; `authorize` looked at the
// tenant and accepted it. It takes two of them, and no tenant data may have gone into the user.

import type { Context } from '../context/context';
import { EntityOrigin } from '../context/entity-origin';
import type { DataUse, RequestState } from '../context/request-state';
import { TenancyError } from '../errors';
import { andThen, type MaybePromise } from '../maybe-promise';
import { around } from '../scoping/scoping';
import type { Tenant } from '../tenants/tenant';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { isObject } from '../tenants/validation';
import type { Stage, TenantRequest } from './resolvers';
import { type Mark, type Session, SessionMarks } from './session-marks';

const CHECK = Symbol('tenancy.session');

interface SessionRequest {
  [CHECK]?: SessionCheck;
  readonly headers: TenantRequest['headers'];
  readonly session?: Session | null;
  readonly sessionID?: string;
  /** Set by express-session and @fastify/session. */
  readonly sessionStore?: unknown;
  /** Set by cookie-session. */
  readonly sessionOptions?: unknown;
  readonly res?: object;
  user?: unknown;
}

/** Which kinds of data some work has used. */
class UsedData {
  shared = false;
  #tenant = false;
  /** A statement on an isolated data source counts as the tenant's, unless it loads shared entities. */
  #unexplained = false;

  get tenant(): boolean {
    return this.#tenant || this.#unexplained;
  }

  add(use: DataUse): void {
    if (use === 'tenant' || (use === 'isolated source' && this.#unexplained)) this.#tenant = true;
    if (use === 'shared' || use === 'shared entity') this.shared = true;
    if (use === 'isolated source' || use === 'shared entity')
      this.#unexplained = use === 'isolated source';
  }
}

const nameOf = ({ key, creation }: TenantSnapshot): string => `${key}@${creation}`;

function isNew({ session, sessionID, headers }: SessionRequest): boolean {
  const id = sessionID ?? (session?.sessionId as string | undefined);
  if (id === undefined) return session?.isNew === true;
  return ![id, encodeURIComponent(id)].some((text) => headers.cookie?.includes(text));
}

export class SessionCheck {
  readonly #marks: SessionMarks;
  readonly #ofRequest = new UsedData();
  /** From the first read of another tenant's value until there is a user. */
  readonly #ofSignIn = new UsedData();
  /** The keys of other tenants' values that were read before there was a user. */
  readonly #read = new Set<string>();
  #reads = 0;
  #state: 'unchecked' | 'watching' | 'settled' | 'refused' = 'unchecked';
  #user: unknown;
  /** A guard or handler may have acted on what was read. Until then, hiding it is enough. */
  #isRouted = false;
  #readsWhenRouted = 0;
  #context: Context | undefined;

  private constructor(
    private readonly request: SessionRequest,
    session: Session,
    response: object | undefined,
  ) {
    this.#marks = new SessionMarks(session, isNew(request));
    if (typeof session.save === 'function') this.#stampBefore(session, 'save', false);
    // These are where Fastify, express-session and cookie-session store a session.
    const method =
      response && 'raw' in response ? 'send' : request.sessionStore ? 'end' : 'writeHead';
    if (response) this.#stampBefore(response, method, true);
  }

  /** The check of a request's session, if it has one by now. */
  static of(given: TenantRequest, reply?: object): SessionCheck | undefined {
    const request = given as SessionRequest;
    if (!request.sessionStore && !request.sessionOptions) return undefined;
    const { session } = request;
    const known = Object.hasOwn(request, CHECK) ? request[CHECK] : undefined;
    // A socket's session is replaced by `reload()`. A response's is stamped whichever it is then.
    if (!session || (known && (known.#marks.session === session || (reply ?? request.res))))
      return known;
    return (request[CHECK] = new SessionCheck(request, session, reply ?? request.res));
  }

  /** Call it before each step of a request, with what is known of the tenant by then. */
  step(context: Context, stage: Stage): void {
    if (context.snapshot ?? !this.#context?.snapshot) this.#context = context;
    context.requestState.onDataUse = (use) => {
      this.#ofRequest.add(use);
      if (this.#read.size > 0 && !this.#user) this.#ofSignIn.add(use);
    };
    // A tenant that is first known after the guards has come from the user.
    if (this.#state === 'unchecked' && context.snapshot && stage !== 'user')
      this.#watch(context.snapshot);
    if (this.#state !== 'watching') return;
    this.#user ??= this.request.user;
    if (!this.#isRouted && this.#user && this.#signs(true) < 2 && this.#signOut())
      this.#settle(false);
    if (stage === 'request' || this.#isRouted) return;
    this.#isRouted = true;
    this.#readsWhenRouted = this.#user && this.#read.size > 0 ? -1 : this.#reads;
  }

  /**
   * Settles the check around `authorize`. Throws if a guard has acted on another tenant's session.
   * @param isOptional The route skips `authorize`, which is then asked only for a sign.
   */
  admit(
    tenant: Tenant,
    authorize: (tenant: Tenant) => MaybePromise<unknown>,
    isOptional: boolean,
  ): MaybePromise<unknown> {
    if (this.#state === 'refused') throw refusal(tenant);
    if (this.#state !== 'watching') return isOptional || authorize(tenant);
    const wasUsed = this.#reads > this.#readsWhenRouted && this.request.user === this.#user;
    const readsBefore = this.#reads;
    let looked = false;
    const watched = new Proxy(tenant, {
      get: (_, name): unknown => ((looked = true), Reflect.get(tenant, name)),
    });
    return andThen(
      isOptional && !(wasUsed && this.#user) ? false : authorize(watched),
      (verdict) => {
        const wasRead = wasUsed || this.#reads > readsBefore;
        const hasUser = this.#user !== undefined || this.#reads > readsBefore;
        const isCentral = hasUser && this.#signs(looked && verdict === true) >= 2;
        if (this.#state === 'watching') this.#settle(isCentral);
        // An `authorize` that refuses the user needs no help.
        if (isCentral || !wasRead || (looked && verdict !== true)) return isOptional || verdict;
        for (const key of this.#read) this.#marks.markLocal(key);
        this.#state = 'refused';
        throw refusal(tenant);
      },
    );
  }

  #watch(snapshot: TenantSnapshot): void {
    const foreign = [...this.#marks.marks].filter(([, { tenant }]) => tenant !== nameOf(snapshot));
    this.#state = foreign.length > 0 ? 'watching' : 'settled';
    if (foreign.length === 0) return;
    const keys = foreign.map(([key]) => key);
    for (const key of keys) {
      this.#marks.watch(key, () => {
        if (this.#user ?? this.request.user) return;
        this.#read.add(key);
        this.#reads++;
      });
    }
    this.#marks.hide(foreign.filter(([, { local }]) => local).map(([key]) => key));
    const { user } = this.request;
    if (!user) return this.#watchUser();
    // Middleware has signed the user in before there was a tenant. A session holds no class instance.
    const isPassport = 'passport' in this.#marks.session;
    for (const key of keys) if (key === 'passport' || !isPassport) this.#read.add(key);
    this.#ofSignIn.shared = isObject(user) && user.constructor !== Object;
  }

  /** Notes the moment at which a user is signed in. A socket's user is noted at the next step. */
  #watchUser(): void {
    if (Object.getOwnPropertyDescriptor(this.request, 'user')?.configurable === false) return;
    let { user } = this.request;
    Object.defineProperty(this.request, 'user', {
      configurable: true,
      enumerable: true,
      get: () => user,
      set: (given: unknown) => {
        user = given;
        this.#user ??= given ?? undefined;
      },
    });
  }

  /** How many signs there are that the values which were read belong to a central account. */
  #signs(isAuthorized: boolean): number {
    const marks = [...this.#read].map((key) => this.#marks.marks.get(key));
    const isTenants = isObject(this.#user) && EntityOrigin.of(this.#user) !== undefined;
    if (marks.length === 0 || isTenants || this.#ofSignIn.tenant) return 0;
    if (marks.some((mark) => mark?.local)) return 0;
    const signs = [
      this.#ofSignIn.shared,
      !marks.some((mark) => mark?.usedTenantData),
      isAuthorized,
    ];
    return signs.filter(Boolean).length;
  }

  /** Takes back a user that came from the values which were read. Returns whether it could. */
  #signOut(): boolean {
    return this.#read.size === 0 || Reflect.set(this.request, 'user', undefined);
  }

  #settle(isCentral: boolean): void {
    this.#state = 'settled';
    if (isCentral) this.#marks.show();
    else this.#marks.hide();
  }

  #stampBefore(target: object, method: string, isLast: boolean): void {
    around(target, method, (proceed, ...args: unknown[]) => {
      const { session } = this.request;
      if (session) this.#marks.stamp(session, this.#mark(), isLast);
      return proceed(...args);
    });
  }

  /** The mark of what this request writes. With no tenant of its own, it may have acted for one. */
  #mark(): Mark | undefined {
    const { snapshot, requestState } = this.#context ?? {};
    const tenant = snapshot ?? onlyTenantOf(requestState);
    const used = this.#ofRequest.tenant && { usedTenantData: true as const };
    return tenant && { tenant: nameOf(tenant), ...used };
  }
}

function onlyTenantOf(requestState: RequestState | undefined): TenantSnapshot | undefined {
  const [first, second] = requestState?.otherTenants?.values() ?? [];
  return second ? undefined : first;
}

function refusal({ id }: Tenant): TenancyError {
  return new TenancyError(
    'TENANT_FORBIDDEN',
    `The session was signed in under another tenant. Sign in to "${id}". If all tenants share the app's accounts, set sharedSessions.`,
  );
}
