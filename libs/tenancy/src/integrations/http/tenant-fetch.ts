// A `fetch` that sends the tenant to the known destinations, and to no other origin.

import { CARRIED_HEADERS } from '../../context/carrier';
import { CONSISTENCY_HEADER } from '../../context/consistency-token';
import { atOrigin, type Destinations } from './destinations';

/** One request of a chain of redirects. */
interface Hop {
  readonly url: URL;
  readonly method: string;
  readonly headers: Headers;
  readonly body: ArrayBuffer | ReadableStream | null;
}

/** Node's fetch asks for this with a streamed body. */
const STREAMING = { duplex: 'half' };
const MAX_REDIRECTS = 20;
const REDIRECTS = [301, 302, 303, 307, 308];
const CREDENTIALS = ['authorization', 'proxy-authorization', 'cookie', 'host'];
const BODY_HEADERS = ['type', 'length', 'encoding', 'language', 'location'].map(
  (name) => `content-${name}`,
);

function without(headers: Headers, names: readonly string[]): Headers {
  const rest = new Headers(headers);
  for (const name of names) rest.delete(name);
  return rest;
}

function isStream(body: unknown): boolean {
  return Symbol.asyncIterator in Object(body);
}

/** The request that fetch itself would send next. */
function redirected(hop: Hop, status: number, url: URL): Hop {
  if (!/^https?:$/.test(url.protocol)) throw new TypeError('A redirect must be to an HTTP URL.');
  const headers = without(hop.headers, url.origin === hop.url.origin ? [] : CREDENTIALS);
  if (status === 303 ? hop.method !== 'HEAD' : status < 303 && hop.method === 'POST') {
    return { url, method: 'GET', headers: without(headers, BODY_HEADERS), body: null };
  }
  if (isStream(hop.body)) throw new TypeError('A streamed body cannot follow a redirect.');
  return { ...hop, url, headers };
}

/** Follows redirects itself, since fetch would take the tenant's headers to any origin. */
export async function tenantFetch(
  destinations: Destinations,
  input: string | URL | Request,
  init?: RequestInit,
): Promise<Response> {
  const request = new Request(input, init);
  for (const name of CARRIED_HEADERS) request.headers.delete(name);
  const url = new URL(request.url);
  if (destinations.audienceOf(url) === undefined) return fetch(request);

  const exchange = destinations.exchange();
  const { signal, method, headers } = request;
  const body = !request.body || isStream(init?.body) ? request.body : await request.arrayBuffer();
  const send = (to: string, { url: _, ...hop }: Hop, redirect: RequestInit['redirect']) =>
    fetch(to, { ...init, ...hop, signal, redirect, ...STREAMING });
  const sendSigned = (hop: Hop, audience: string) =>
    destinations.deliver(hop.url, {
      method: hop.method,
      canResend: () => !isStream(hop.body),
      isOver: () => signal.aborted,
      send: (origin) => {
        const signed = new Headers([
          ...hop.headers,
          ...Object.entries(exchange.headersFor(audience)),
        ]);
        return send(atOrigin(origin, hop.url), { ...hop, headers: signed }, 'manual');
      },
    });
  const asRedirected = (response: Response) =>
    Object.defineProperty(response, 'redirected', { value: true });

  let hop: Hop = { url, method, headers, body };
  for (let count = 0; count <= MAX_REDIRECTS; count++) {
    const audience = destinations.audienceOf(hop.url);
    // Once a redirect has left the known origins, never sign again: an outsider could otherwise aim
    // a signed request at a service.
    if (audience === undefined) return asRedirected(await send(hop.url.href, hop, 'follow'));
    const response = await sendSigned(hop, audience);
    exchange.takeToken(response.headers.get(CONSISTENCY_HEADER));
    const location = REDIRECTS.includes(response.status) && response.headers.get('location');
    if (!location || request.redirect === 'manual') {
      return count > 0 ? asRedirected(response) : response;
    }
    await response.body?.cancel();
    if (request.redirect === 'error') throw new TypeError('The response is a redirect.');
    const next = new URL(location, response.url);
    // If an instance redirects to itself, keep addressing the service by its name.
    const isSameInstance = next.origin === new URL(response.url).origin;
    hop = redirected(
      hop,
      response.status,
      isSameInstance ? new URL(atOrigin(hop.url.origin, next)) : next,
    );
  }
  throw new TypeError(`The request was redirected more than ${MAX_REDIRECTS} times.`);
}
