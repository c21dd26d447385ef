// Makes an axios instance send the tenant to the known destinations, and to no other origin, even
// after a redirect.

import type {
  AxiosError,
  AxiosInstance,
  AxiosRequestConfig,
  AxiosResponse,
  InternalAxiosRequestConfig,
} from 'axios';
import { isCarried } from '../../context/carrier';
import { CONSISTENCY_HEADER } from '../../context/consistency-token';
import { atOrigin, type Destinations } from './destinations';

function strip(headers: Record<string, unknown>): void {
  for (const name of Object.keys(headers)) {
    if (isCarried(name)) delete headers[name];
  }
}

function isStream(data: unknown): boolean {
  return Symbol.asyncIterator in Object(data) || 'pipe' in Object(data);
}

/** A client with no defaults and no interceptors, from the same copy of axios as the app's. */
function bareClient(instance: AxiosInstance): AxiosInstance {
  const bare = instance.create();
  for (const key of Object.keys(bare.defaults)) Reflect.deleteProperty(bare.defaults, key);
  return bare;
}

async function dispatch(
  destinations: Destinations,
  bare: AxiosInstance,
  config: InternalAxiosRequestConfig,
): Promise<AxiosResponse> {
  strip(config.headers);
  const send = (changes: AxiosRequestConfig) =>
    // The app's own client transforms the data, on the way in and out.
    bare.request({ ...config, transformRequest: [], transformResponse: [], ...changes });
  const href = bare.getUri(config);
  const url = URL.canParse(href) && !config.socketPath ? new URL(href) : undefined;
  const audience = url && destinations.audienceOf(url);
  if (!url || audience === undefined) return send({});

  const exchange = destinations.exchange();
  let answered = false;
  const sendTo = (origin: string) => {
    let current: string | undefined = audience;
    const takeToken = (headers: Record<string, unknown> | undefined) => {
      answered ||= headers !== undefined;
      if (current !== undefined) exchange.takeToken(headers?.[CONSISTENCY_HEADER]);
    };
    return send({
      ...(origin !== url.origin && { url: atOrigin(origin, url), baseURL: '', params: undefined }),
      headers: config.headers.concat(exchange.headersFor(audience)),
      // The fetch adapter has no redirect hook, and would send the headers to any origin.
      fetchOptions: { ...config.fetchOptions, redirect: 'manual' },
      beforeRedirect: (next, response, ...rest) => {
        takeToken(response.headers);
        config.beforeRedirect?.(next, response, ...rest);
        const headers = next.headers as Record<string, unknown>;
        strip(headers);
        // Once a redirect has left the known origins, never sign again: an outsider could otherwise
        // aim a signed request at a service.
        if (current === undefined) return;
        const to = new URL(next.href as string).origin;
        current = to === origin ? audience : destinations.listed(to);
        if (current !== undefined) Object.assign(headers, exchange.headersFor(current));
      },
    }).then(
      (response) => {
        takeToken(response.headers);
        return response;
      },
      (error: AxiosError) => {
        takeToken(error.response?.headers);
        throw error;
      },
    );
  };
  return destinations.deliver(url, {
    method: config.method ?? 'get',
    canResend: () => !isStream(config.data),
    isOver: () => answered,
    send: sendTo,
  });
}

/**
 * Wraps the instance's adapter, which runs after every interceptor and so sees the final URL.
 * Returns a function that undoes this.
 */
export function attachAxios(destinations: Destinations, instance: AxiosInstance): () => void {
  const bare = bareClient(instance);
  const intercept = (outer: InternalAxiosRequestConfig) => {
    const { adapter } = outer;
    outer.adapter = async (config) => {
      // Give the app its own config back, so that it can log or repeat it without the signature.
      config.adapter = adapter;
      try {
        return Object.assign(await dispatch(destinations, bare, config), { config });
      } catch (error) {
        const { isAxiosError, response } = error as AxiosError;
        if (isAxiosError) (error as AxiosError).config = config;
        if (isAxiosError && response) response.config = config;
        throw error;
      }
    };
    return outer;
  };
  const id = instance.interceptors.request.use(intercept, undefined, { synchronous: true });
  return () => instance.interceptors.request.eject(id);
}
