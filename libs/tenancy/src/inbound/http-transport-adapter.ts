// Opens a context for each HTTP request, on Express and Fastify, and runs the resolvers as far as
// they can run. It refuses nothing: `TenancyInterceptor` does that, after the guards.

import type { IncomingMessage, ServerResponse } from 'node:http';
import type { AbstractHttpAdapter } from '@nestjs/core';
import { ClsServiceManager, ContextClsStoreMap } from 'nestjs-cls';
import { readToken } from '../context/consistency-token';
import { currentContext, currentStore, runInContext } from '../context/context';
import { andThen } from '../maybe-promise';
import { HttpResponses, type ResponseOptions } from './http-response';
import { cookieValues, type Stage, type TenantRequest } from './resolvers';
import { guardExpressApp, guardResponse } from './response-guard';
import type { TenantAuthorizer } from './tenant-authorizer';
import type { TenantResolution } from './tenant-resolution';
import { HeaderReads } from './vary';

const cls = ClsServiceManager.getClsService();
const RESOLUTION = Symbol('tenancy.resolution');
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

type RawRequest = IncomingMessage & { [RESOLUTION]?: TenantResolution };
type Handler = (request: TenantRequest, ...rest: unknown[]) => unknown;

/** Fastify wraps Node's objects, and Express extends them. */
export function rawOf<T>(wrapper: unknown): T {
  return ((wrapper as { raw?: unknown }).raw ?? wrapper) as T;
}

/** The resolution of a request that came through the HTTP server's middleware. */
export function httpResolutionOf(request: TenantRequest): TenantResolution | undefined {
  return rawOf<RawRequest>(request)[RESOLUTION];
}

/**
 * Runs `work` with this request's own CLS store. Middleware may have lost it, or picked up another
 * request's from a pooled socket.
 */
function inOwnStore<T>(request: TenantRequest, resolution: TenantResolution, work: () => T): T {
  const store = currentStore();
  const requestState = currentContext()?.requestState ?? resolution.context.requestState;
  if (store && requestState === resolution.context.requestState) return work();
  return cls.runWith(ContextClsStoreMap.getByRaw(rawOf(request)) ?? {}, work);
}

export class HttpTransportAdapter {
  readonly #responses: HttpResponses;

  constructor(
    private readonly authorizer: TenantAuthorizer,
    private readonly options: ResponseOptions & { tenants?: unknown },
    private readonly service: string,
  ) {
    this.#responses = new HttpResponses(options);
    authorizer.transportAdapters.set('http', (host) => {
      const http = host.switchToHttp();
      const request = http.getRequest<TenantRequest>();
      return {
        resolution: this.#resolutionOf(request, http.getResponse()),
        request,
        user: request.user,
      };
    });
  }

  /**
   * Hooks into Nest's HTTP adapter itself, so that no global prefix, version or exclusion can skip
   * it.
   */
  mount(adapter: AbstractHttpAdapter): void {
    const enter = (request: TenantRequest, response: unknown, next: () => void) =>
      void this.#enter(request, response, 'request', next);
    adapter.use(enter);

    // The context is entered again before each middleware, since the one before may have lost it.
    const createFactory = adapter.createMiddlewareFactory.bind(adapter);
    adapter.createMiddlewareFactory = async (method) => {
      const register = await createFactory(method);
      return (path, middleware) =>
        register(path, this.#wrap(middleware, 'request') as Handler) as unknown;
    };

    // It is entered once more just before the guards, when the path's parameters are known.
    if (adapter.getType() === 'fastify') {
      const fastify = adapter.getInstance<{ addHook(name: string, hook: Handler): void }>();
      fastify.addHook(
        'preHandler',
        (request, reply, done) => void this.#enter(request, reply, 'route', done as () => void),
      );
      return;
    }
    if (this.options.tenants)
      guardExpressApp(adapter.getInstance(), ({ req }) => (req as RawRequest)[RESOLUTION]);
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

  #resolutionOf(request: TenantRequest, response: unknown): TenantResolution {
    const raw = rawOf<RawRequest>(request);
    const resolution = (raw[RESOLUTION] ??= this.#open(
      raw,
      response && rawOf<ServerResponse>(response),
    ));
    if (request !== raw) resolution.context.requestState.request = request;
    return resolution;
  }

  #wrap(handler: unknown, stage: Stage): unknown {
    if (typeof handler !== 'function' || handler.length > 3) return handler;
    return (request: TenantRequest, response: unknown, next: unknown) =>
      this.#enter(request, response, stage, () => (handler as Handler)(request, response, next));
  }

  #enter(request: TenantRequest, response: unknown, stage: Stage, work: () => unknown): unknown {
    const resolution = this.#resolutionOf(request, response);
    const reply = response as object;
    return inOwnStore(request, resolution, () =>
      andThen(this.authorizer.resolveAt(resolution, request, stage, reply), (context) =>
        runInContext(context, () => {
          if (stage === 'route' && this.options.tenants)
            guardResponse(reply, rawOf(reply), resolution);
          // The store is kept for `inOwnStore`, and for the app's ClsGuard, which would start an
          // empty one.
          ContextClsStoreMap.setByRaw(rawOf(request), currentStore() ?? {});
          return work();
        }),
      ),
    );
  }

  #open(request: IncomingMessage, response: unknown): TenantResolution {
    const cookie = this.options.consistencyCookie;
    const receiver = { audience: this.service, kind: 'request' } as const;
    const resolution = this.authorizer.open(request.headers, receiver, request);
    if (cookie)
      readToken(resolution.context.requestState, cookieValues(request.headers.cookie, cookie)[0]);
    if (this.authorizer.readsUser) resolution.headerReads = new HeaderReads(request);
    if (response) this.#responses.prepare(request, response as ServerResponse, resolution);
    return resolution;
  }
}
