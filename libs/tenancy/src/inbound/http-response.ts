// Finishes a response as its headers go out: the consistency token, what caches and browsers must
// know, and the end of a long response with its tenant.

import type { IncomingMessage, ServerResponse } from 'node:http';
import onHeaders from 'on-headers';
import vary from 'vary';
import { writeToken } from '../context/consistency-token';
import {
  bindToContext,
  currentContext,
  runInContext,
  withoutTransaction,
} from '../context/context';
import { AFTER_A_SECOND, onTenantEnd } from '../context/tenant-end';
import { CREDENTIALS, FORWARDED_HOST, type TenantResolver } from './resolvers';
import type { TenantResolution } from './tenant-resolution';

const TOKEN_HEADER = 'X-Consistency-Token';
const EXPOSED_HEADERS = 'Access-Control-Expose-Headers';
const COOKIE_LIFETIME_SECONDS = 600;
/** A body of up to this many bytes is written at once. */
const SHORT_BODY = 16_384;

export interface ResponseOptions {
  resolvers?: readonly TenantResolver[];
  signing?: unknown;
  consistencyCookie?: string;
}

function listed(response: ServerResponse, name: string): string[] {
  return [response.getHeader(name) ?? []].flat().map(String);
}

/** Lets a browser on an allowed origin read the token, beside the headers that the app exposes. */
function exposeToken(response: ServerResponse): void {
  if (!response.hasHeader('Access-Control-Allow-Origin')) return;
  const exposed = listed(response, EXPOSED_HEADERS);
  if (exposed.some((names) => names.toLowerCase().includes(TOKEN_HEADER.toLowerCase()))) return;
  response.setHeader(EXPOSED_HEADERS, [...exposed, TOKEN_HEADER].join(', '));
}

/**
 * Keeps a long response in its context across waits for the client, and ends it with its tenant.
 */
function followTenant(response: ServerResponse, resolution: TenantResolution): void {
  const current = currentContext();
  const context =
    current?.requestState === resolution.context.requestState && current.snapshot
      ? current
      : resolution.context;
  if (!context.snapshot || response.destroyed) return;
  const emit = response.emit.bind(response) as (...args: unknown[]) => boolean;
  response.emit = bindToContext(withoutTransaction(context), emit);
  const end = (): void => void (response.writableEnded || response.destroy());
  response.once('close', onTenantEnd(context, end, AFTER_A_SECOND));
}

/** Ends a response as the user's tenant, which Nest's context lacks. Request loggers write then. */
function endAsUser(response: ServerResponse, resolution: TenantResolution): void {
  const emit = response.emit.bind(response) as (...args: unknown[]) => boolean;
  response.emit = (...args: unknown[]) => {
    const context = resolution.context.snapshot ? resolution.context : resolution.ofUser;
    const isEnd = args[0] === 'finish' || args[0] === 'close';
    return isEnd && context?.snapshot ? runInContext(context, () => emit(...args)) : emit(...args);
  };
}

export class HttpResponses {
  readonly #cookie: string | undefined;
  readonly #varies: string[];
  readonly #varyText: string;
  readonly #readsHost: boolean;

  constructor({ resolvers = [], signing, consistencyCookie }: ResponseOptions) {
    const names = new Set(resolvers.flatMap(({ varies = CREDENTIALS }) => varies));
    // A signature names a tenant with no resolver.
    if (signing) names.add('X-Tenant-ID').add('X-Tenant-Signature');
    this.#readsHost = names.delete(FORWARDED_HOST);
    this.#varies = [...names];
    this.#varyText = vary.append('', this.#varies);
    this.#cookie = consistencyCookie;
  }

  /** Sets the headers just before they are sent, so that none of the app's replaces them. */
  prepare(request: IncomingMessage, response: ServerResponse, resolution: TenantResolution): void {
    const { requestState } = resolution.context;
    // A token that the request brought is not sent back unless the request adds to it.
    const writesBefore = requestState.writes;
    if (resolution.headerReads) endAsUser(response, resolution);
    onHeaders(response, () => {
      this.#setVary(request, response, resolution);
      if (requestState.writes > writesBefore) this.#setToken(response, writeToken(requestState));
      exposeToken(response);
      if (!(Number(response.getHeader('Content-Length')) <= SHORT_BODY))
        followTenant(response, resolution);
    });
  }

  #setVary(
    request: IncomingMessage,
    response: ServerResponse,
    { headerReads }: TenantResolution,
  ): void {
    const isForwarded = this.#readsHost && request.headers['x-forwarded-host'] !== undefined;
    // Most responses have nothing to merge.
    if (!isForwarded && !headerReads && !response.hasHeader('Vary')) {
      if (this.#varyText) response.setHeader('Vary', this.#varyText);
      return;
    }
    const names = [...this.#varies, ...(headerReads?.names ?? [])];
    vary(response, isForwarded ? [...names, FORWARDED_HOST] : names);
  }

  #setToken(response: ServerResponse, token: string | undefined): void {
    if (!token) return;
    response.setHeader(TOKEN_HEADER, token);
    if (!this.#cookie) return;
    response.setHeader('Set-Cookie', [
      ...listed(response, 'Set-Cookie'),
      `${this.#cookie}=${token}; Path=/; Max-Age=${COOKIE_LIFETIME_SECONDS}; HttpOnly; SameSite=Lax`,
    ]);
  }
}
