// Calls the admin routes. The browser adds any cookie, and this adds the bearer token if there is one.

/** The routes are one level above this file, whatever the app's prefix. */
const BASE = new URL('..', import.meta.url);
const TOKEN_KEY = 'tenancy-console-token';
const READ_TIMEOUT_MS = 60_000;

/** Dispatches `refused` when the guards refuse a call. */
export const guards = new EventTarget();

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;

/** @param {string} [token] It lasts as long as the tab. */
export function setToken(token) {
  if (token) sessionStorage.setItem(TOKEN_KEY, token);
  else sessionStorage.removeItem(TOKEN_KEY);
}

export class ApiError extends Error {
  /**
   * @param {string} message
   * @param {string} [code]
   */
  constructor(message, code) {
    super(message);
    this.code = code;
  }
}

/**
 * An app's global interceptor may wrap every answer in `data`. No route has such a field of its own.
 * @param {Response} response
 * @returns {Promise<unknown>}
 */
async function bodyOf(response) {
  /** @type {unknown} */
  const body = await response.json();
  return typeof body === 'object' && body !== null && 'data' in body ? body.data : body;
}

/**
 * @param {Response} response
 * @param {string} method
 */
async function failureOf(response, method) {
  const body = /** @type {{ message?: unknown, code?: string } | null} */ (
    await bodyOf(response).catch(() => null)
  );
  const fallback = `The server answered ${response.status}.`;
  const message =
    typeof body?.message === 'string' ? body.message.replace(/^[A-Z_]+: /, '') : fallback;
  // A guard may let an operator read and not change. A redirect leads to the app's log-in page.
  const isShutOut = response.status === 401 || (response.status === 403 && method === 'GET');
  if (isShutOut || response.type === 'opaqueredirect') {
    guards.dispatchEvent(new CustomEvent('refused', { detail: response.status ? message : '' }));
    return new ApiError('The guards refused the call.', 'REFUSED');
  }
  return new ApiError(message, body?.code);
}

/**
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 */
export async function request(method, path, body) {
  const token = sessionStorage.getItem(TOKEN_KEY);
  const response = await fetch(new URL(path, BASE), {
    method,
    headers: {
      accept: 'application/json',
      ...(body && { 'content-type': 'application/json' }),
      ...(token && { authorization: `Bearer ${token}` }),
    },
    body: body && JSON.stringify(body),
    cache: 'no-store',
    redirect: 'manual',
    signal: method === 'GET' ? AbortSignal.timeout(READ_TIMEOUT_MS) : undefined,
  }).catch(() => {
    const doubt =
      method === 'GET' ? '' : ' The change may have been made, so check before you repeat it.';
    throw new ApiError(`The server did not answer.${doubt}`);
  });
  if (response.ok) return response;
  throw await failureOf(response, method);
}

/**
 * @template T
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function call(method, path, body) {
  const response = await request(method, path, body);
  return /** @type {T} */ (response.status === 204 ? undefined : await bodyOf(response));
}

/** @param {Record<string, string | number | undefined>} values Empty ones are left out. */
export function query(values) {
  const given = Object.entries(values).filter(([, value]) => value);
  return given.length > 0
    ? `?${new URLSearchParams(given.map(([key, value]) => [key, String(value)])).toString()}`
    : '';
}

/** @param {string} id */
export const tenantPath = (id) => `tenants/${encodeURIComponent(id)}`;
