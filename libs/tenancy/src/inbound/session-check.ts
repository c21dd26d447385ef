// Keeps a session that was written under one tenant from signing anyone in under another. Its values
// are hidden there, unless they sign in an account that is kept centrally. The signs of one are:
// the user was loaded from shared data; the log-in used no tenant data; `authorize` looked at the
// tenant and accepted it. It takes two of them, and no tenant data may have gone into the user.

import { getMetadataArgsStorage } from 'typeorm';
import { type Context, currentContext } from '../context/context';
import { EntityOrigin } from '../context/entity-origin';
import type { RequestState } from '../context/request-state';
import { type DataUse, UsedData } from '../context/used-data';
import { TenancyError } from '../errors';
import { andThen, type MaybePromise } from '../maybe-promise';
import { around } from '../scoping/scoping';
import type { Tenant } from '../tenants/tenant';
import { identityOf, type TenantSnapshot } from '../tenants/tenant-snapshot';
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
  /** Fastify's instance. */
  readonly server?: object;
  readonly res?: object;
  user?: unknown;
}

/** The object that holds a session's values. @fastify/secure-session keeps it behind a proxy. */
function sessionOf(request: SessionRequest): Session | null | undefined {
  if (request.sessionStore ?? request.sessionOptions) return request.session;
  const { server, session } = request;
  if (!session || !server || !('decodeSecureSession' in server)) return undefined;
  const values = Object.getOwnPropertySymbols(session).find((key) => key.description === 'object');
  if (values) return Reflect.get(session, values) as Session;
  throw new TenancyError(
    'OPTIONS_INVALID',
    'The sessions of this version of @fastify/secure-session cannot be kept apart by tenant. Use version 8.',
  );
}

function isNew({ session, sessionID, headers }: SessionRequest): boolean {
  if (sessionID) return !headers.cookie?.includes(encodeURIComponent(sessionID));
  const signedId = session?.encryptedSessionId;
  if (typeof signedId !== 'string') return session?.isNew === true;
  return ![signedId, encodeURIComponent(signedId)].some((id) => headers.cookie?.includes(id));
}

/** What went into the user: the keys of other tenants' values, and the data used since their read. */
interface SignIn {
  readonly keys: string[];
  readonly usedShared: boolean;
  readonly usedTenant: boolean;
}

export class SessionCheck {
  #marks: SessionMarks;
  #sinceRead = new UsedData();
  /** The keys of other tenants' values that have been read, and how often any was. */
  readonly #read = new Set<string>();
  #reads = 0;
  #readsAt = { signIn: 0, route: Infinity };
  #state: 'unchecked' | 'watching' | 'settled' | 'refused' = 'unchecked';
  #user: unknown;
  #signIn: SignIn | undefined;
  #hasAdmitted = false;
  #isCentral = false;
  #context: Context | undefined;

  private constructor(
    private readonly request: SessionRequest,
    session: Session,
    response: object | undefined,
  ) {
    this.#marks = new SessionMarks(session, isNew(request));
    this.#follow(session);
    // These are where Fastify, express-session and cookie-session store a session.
    const method =
      response && 'raw' in response ? 'send' : request.sessionStore ? 'end' : 'writeHead';
    if (response) this.#stampBefore(response, method, true);
  }

  /** The check of a request's session, if it has one by now. */
  static of(given: TenantRequest, reply?: object): SessionCheck | undefined {
    const request = given as SessionRequest;
    const session = sessionOf(request);
    if (session === undefined && !request.sessionStore) return undefined;
    const known = Object.hasOwn(request, CHECK) ? request[CHECK] : undefined;
    // A socket's session is replaced by `regenerate()`. A response's is stamped whichever it is then.
    if (!session || (known && (known.#marks.session === session || (reply ?? request.res))))
      return known;
    return (request[CHECK] = new SessionCheck(request, session, reply ?? request.res));
  }

  /** Call it before each step of a request, with what is known of the tenant by then. */
  step(context: Context, stage: Stage): void {
    if (context.snapshot ?? !this.#context?.snapshot) this.#context = context;
    context.requestState.onDataUse = this.#onDataUse;
    // A tenant that is first known after the guards has come from the user.
    if (this.#state === 'unchecked' && context.snapshot && stage !== 'user')
      this.#watch(context.snapshot);
    if (this.#state !== 'watching') return;
    this.#noteUser(this.request.user);
    if (this.#readsAt.route !== Infinity) return;
    // No guard has seen the user yet, so it can be taken back.
    const isForeign = this.#signIn && this.#signs(this.#signIn, true) < 2;
    if (isForeign && Reflect.set(this.request, 'user', undefined)) {
      this.#state = 'settled';
      this.#marks.forgetReads();
    }
    // Middleware may read a value, such as a CSRF secret, unless it goes on to load tenant data.
    if (stage !== 'request') this.#readsAt.route = this.#sinceRead.tenant ? 0 : this.#reads;
  }

  /**
   * Asks `authorize`, and throws if it or a guard has acted on another tenant's session.
   * @param isOptional The route skips `authorize`, which is then asked only for a sign.
   */
  admit(
    tenant: Tenant,
    authorize: (tenant: Tenant) => MaybePromise<unknown>,
    isOptional: boolean,
  ): MaybePromise<unknown> {
    if (this.#state === 'refused') throw refusal(tenant);
    if (this.#state !== 'watching' || (isOptional && !this.#signIn))
      return isOptional || authorize(tenant);
    const readsBefore = this.#reads;
    let looked = false;
    const watched = new Proxy(tenant, {
      get: (_, name): unknown => ((looked = true), Reflect.get(tenant, name)),
    });
    return andThen(authorize(watched), (verdict) => {
      const signIn = this.#signIn ?? (this.#reads > readsBefore ? this.#soFar() : undefined);
      if (signIn && this.#signs(signIn, looked && verdict === true) >= 2) {
        this.#state = 'settled';
        this.#isCentral = true;
        this.#marks.show();
        return verdict;
      }
      // An `authorize` that tells tenants apart and refuses needs no help.
      if (looked && verdict !== true) return verdict;
      if (!signIn && this.#reads <= this.#readsAt.route) return verdict;
      if (this.#user ?? this.#sinceRead.tenant) this.#refuseFromNowOn();
      throw refusal(tenant);
    });
  }

  /** The context for an admitted call. It sees no value of another tenant that is still in doubt. */
  admitted(context: Context): Context {
    this.#hasAdmitted = true;
    if (this.#state !== 'watching') return context;
    if (sessionOf(this.request) === this.#marks.session) this.#marks.forgetReads();
    return { ...context, hidesSession: true };
  }

  readonly #onDataUse = (use: DataUse): void => {
    if (this.#read.size > 0) this.#sinceRead.add(use);
  };

  /** Notes a read of another tenant's value. Returns whether the reader may have it. */
  #mayRead(key: string): boolean {
    const context = currentContext();
    const isOwn = context?.requestState.onDataUse === this.#onDataUse;
    if (this.#state !== 'watching' || (isOwn ? context.hidesSession : this.#hasAdmitted))
      return false;
    this.#read.add(key);
    this.#reads++;
    return true;
  }

  /** Watches other tenants' values, and returns their keys. */
  #watchValues(snapshot: TenantSnapshot): string[] {
    const foreign = [...this.#marks.marks].filter(
      ([, { tenant }]) => tenant !== identityOf(snapshot),
    );
    for (const [key, { local }] of foreign)
      this.#marks.watch(key, () => !local && this.#mayRead(key));
    return foreign.map(([key]) => key);
  }

  #watch(snapshot: TenantSnapshot): void {
    const foreign = this.#watchValues(snapshot);
    this.#state = foreign.length > 0 ? 'watching' : 'settled';
    if (foreign.length === 0) return;
    let { user } = this.request;
    if (user) {
      // Middleware has signed the user in before there was a tenant.
      const isPassport = 'passport' in this.#marks.session;
      for (const key of foreign) if (key === 'passport' || !isPassport) this.#mayRead(key);
      // An entity has been loaded. If it is a tenant's, its origin says so.
      if (isEntity(user)) this.#sinceRead.add('shared');
    }
    const set = (given: unknown): void => this.#noteUser((user = given));
    // A socket's user is not the request's own, and is noted at the next step.
    const property = { get: () => user, set, enumerable: true, configurable: true };
    Reflect.defineProperty(this.request, 'user', property);
  }

  #soFar(): SignIn {
    const { shared: usedShared, tenant: usedTenant } = this.#sinceRead;
    return { keys: [...this.#read], usedShared, usedTenant };
  }

  #noteUser(user: unknown): void {
    if (!user || user === this.#user) return;
    this.#user = user;
    // A guard that only adds to the user has read nothing more.
    if (this.#reads > this.#readsAt.signIn) this.#signIn = this.#soFar();
    this.#readsAt.signIn = this.#reads;
  }

  /** How many signs there are that a sign-in is that of a central account. */
  #signs({ keys, usedShared, usedTenant }: SignIn, isAuthorized: boolean): number {
    const marks = keys.map((key) => this.#marks.marks.get(key));
    const isTenants = isObject(this.#user) && EntityOrigin.of(this.#user) !== undefined;
    if (usedTenant || isTenants || marks.some((mark) => mark?.local)) return 0;
    const signs = [usedShared, !marks.some((mark) => mark?.usedTenantData), isAuthorized];
    return signs.filter(Boolean).length;
  }

  /** Later requests find the values hidden from the start, so that their user can log in. */
  #refuseFromNowOn(): void {
    this.#state = 'refused';
    for (const key of this.#read) this.#marks.markLocal(key);
    // @fastify/secure-session stores only a session that it knows to have changed.
    const { session } = this.request;
    if (session && !this.request.sessionStore && this.request.server) session.changed = true;
  }

  /** Has a session stamped when it is saved, and so each that takes its place. */
  #follow(session: Session): void {
    if (typeof session.save === 'function') this.#stampBefore(session, 'save', false);
    for (const name of ['regenerate', 'reload']) {
      // Passport gives cookie-session a regenerate() that does nothing.
      if (!this.request.sessionStore || typeof session[name] !== 'function') continue;
      after(session, name, () => {
        const next = this.request.session;
        if (!next || next === session) return;
        this.#follow(next);
        if (name === 'reload') this.#onReload(next);
      });
    }
  }

  #onReload(session: Session): void {
    this.#marks = new SessionMarks(session, false);
    this.#sinceRead = new UsedData();
    this.#read.clear();
    const snapshot = this.#context?.snapshot;
    if (!snapshot || this.#state === 'unchecked') return;
    if (this.#watchValues(snapshot).length > 0 && this.#isCentral && this.#state === 'settled')
      this.#state = 'watching';
  }

  #stampBefore(target: object, method: string, isLast: boolean): void {
    around(target, method, (proceed, ...args: unknown[]) => {
      const session = sessionOf(this.request);
      if (session) this.#marks.stamp(session, this.#mark(), isLast);
      return proceed(...args);
    });
  }

  /** The mark of what this request writes. With no tenant of its own, it may have acted for one. */
  #mark(): Mark | undefined {
    const { snapshot, requestState } = this.#context ?? {};
    const tenant = snapshot ?? onlyTenantOf(requestState);
    const used = requestState?.used.tenant && { usedTenantData: true as const };
    return tenant && { tenant: identityOf(tenant), ...used };
  }
}

/** Calls `done` when a method that takes a callback, or else returns a promise, has finished. */
function after(target: object, method: string, done: () => void): void {
  around(target, method, (proceed, ...args: unknown[]) => {
    const callback = args.at(-1);
    if (typeof callback !== 'function') return andThen(proceed(...args), done);
    return proceed(...args.slice(0, -1), (...given: unknown[]): unknown => {
      done();
      return Reflect.apply(callback, undefined, given) as unknown;
    });
  });
}

function isEntity(user: unknown): boolean {
  const { tables } = getMetadataArgsStorage();
  return isObject(user) && tables.some(({ target }) => target === user.constructor);
}

function onlyTenantOf(requestState: RequestState | undefined): TenantSnapshot | undefined {
  const [first, second] = requestState?.otherTenants?.values() ?? [];
  return second ? undefined : first;
}

function refusal({ id }: Tenant): TenancyError {
  return new TenancyError(
    'TENANT_FORBIDDEN',
    `The session was signed in under another tenant. Sign in to "${id}". If all tenants share the app's accounts, set sharedAccounts.`,
  );
}
