import type { IncomingMessage, ServerResponse } from 'node:http';
import type { AbstractHttpAdapter } from '@nestjs/core';
import { ClsServiceManager, ContextClsStoreMap } from 'nestjs-cls';
import { readToken } from '../context/consistency-token';
import { currentRoute, currentStore, runInRoute } from '../context/context';
import { andThen } from '../maybe-promise';
import type { Admission, Claim } from './tenant-authorizer';
import { HttpResponses, type ResponseOptions } from './http-response';
import { cookieValues, type Stage, type TenantRequest } from './resolvers';
import { HeaderReads } from './vary';

const cls = ClsServiceManager.getClsService();
const CLAIM = Symbol('tenancy.claim');
const VERBS = [
  'get',
  'post',
  'put',
  'patch',
  'delete',
  'options',
  'head',
  'all',
  'search',
  'query',
  'propfind',
  'proppatch',
  'mkcol',
  'copy',
  'move',
  'lock',
  'unlock',
];

type RawRequest = IncomingMessage & { [CLAIM]?: Claim };
type Handler = (request: TenantRequest, ...rest: unknown[]) => unknown;

/** Fastify wraps Node's objects, and Express extends them. */
function rawOf<T>(wrapper: unknown): T {
  return ((wrapper as { raw?: unknown }).raw ?? wrapper) as T;
}

/** The claim of a request that came through the HTTP server's middleware. */
export function httpClaimOf(request: TenantRequest): Claim | undefined {
  return rawOf<RawRequest>(request)[CLAIM];
}

/**
 * Runs `work` with this request's own CLS store. Middleware may have lost it, or picked up another
 * request's from a pooled socket.
 */
function inOwnStore<T>(request: TenantRequest, claim: Claim, work: () => T): T {
  const store = currentStore();
  const unit = currentRoute()?.unit ?? claim.route.unit;
  if (store && unit === claim.route.unit) return work();
  return cls.runWith(ContextClsStoreMap.getByRaw(rawOf(request)) ?? {}, work);
}

/** Opens a route for each HTTP request, and carries the consistency token in and out. */
export class HttpBoundary {
  readonly #responses: HttpResponses;

  constructor(
    private readonly admission: Admission,
    private readonly options: ResponseOptions,
    private readonly service: string,
  ) {
    this.#responses = new HttpResponses(options);
    admission.boundaries.set('http', (host) => {
      const http = host.switchToHttp();
      const request = http.getRequest<TenantRequest>();
      return { claim: this.#claimOf(request, http.getResponse()), request, user: request.user };
    });
  }

  /** On the adapter itself, so that no global prefix, version or exclusion can miss it. */
  mount(adapter: AbstractHttpAdapter): void {
    const enter = (request: TenantRequest, response: unknown, next: () => void) =>
      void this.#enter(request, response, 'request', next);
    adapter.use(enter);

    // Again before each of the app's middleware, since the one before may have lost the context.
    const createFactory = adapter.createMiddlewareFactory.bind(adapter);
    adapter.createMiddlewareFactory = async (method) => {
      const register = await createFactory(method);
      return (path, middleware) =>
        register(path, this.#wrap(middleware, 'request') as Handler) as unknown;
    };

    // And just before the guards, when the path's parameters are known.
    if (adapter.getType() === 'fastify') {
      const fastify = adapter.getInstance<{ addHook(name: string, hook: Handler): void }>();
      fastify.addHook(
        'preHandler',
        (request, reply, done) => void this.#enter(request, reply, 'route', done as () => void),
      );
      return;
    }
    const verbs = adapter as unknown as Record<
      string,
      ((...args: unknown[]) => unknown) | undefined
    >;
    for (const verb of VERBS) {
      const register = verbs[verb]?.bind(adapter);
      if (!register) continue;
      verbs[verb] = (...args) => register(...args.map((arg) => this.#wrap(arg, 'route')));
    }
  }

  #claimOf(request: TenantRequest, response: unknown): Claim {
    const raw = rawOf<RawRequest>(request);
    const claim = (raw[CLAIM] ??= this.#open(raw, response && rawOf<ServerResponse>(response)));
    if (request !== raw) claim.route.unit.request = request;
    return claim;
  }

  #wrap(handler: unknown, stage: Stage): unknown {
    if (typeof handler !== 'function' || handler.length > 3) return handler;
    return (request: TenantRequest, response: unknown, next: unknown) =>
      this.#enter(request, response, stage, () => (handler as Handler)(request, response, next));
  }

  #enter(request: TenantRequest, response: unknown, stage: Stage, work: () => unknown): unknown {
    const claim = this.#claimOf(request, response);
    return inOwnStore(request, claim, () =>
      andThen(this.admission.advance(claim, request, stage), (route) =>
        runInRoute(route, () => {
          // For inOwnStore, and for the app's ClsGuard, which would otherwise start an empty store.
          ContextClsStoreMap.setByRaw(rawOf(request), currentStore() ?? {});
          return work();
        }),
      ),
    );
  }

  #open(request: IncomingMessage, response: unknown): Claim {
    const cookie = this.options.consistencyCookie;
    const receiver = { audience: this.service, kind: 'request' } as const;
    const claim = this.admission.open(request.headers, receiver, request);
    if (cookie) readToken(claim.route.unit, cookieValues(request.headers.cookie, cookie)[0]);
    if (this.admission.readsUser) claim.headerReads = new HeaderReads(request);
    if (response) this.#responses.prepare(request, response as ServerResponse, claim);
    return claim;
  }
}
