// What transport adapters and `TenantAuthorizer` share: the state of finding one request's tenant.

import type { ArgumentsHost } from '@nestjs/common';
import { type Context, newContext } from '../context/context';
import type { RequestState } from '../context/request-state';
import type { Provenance } from '../tenants/creation';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import type { TenantRequest, TenantResolver } from './resolvers';
import type { HeaderReads } from './vary';

/** What is known so far about the tenant of one request or message. */
export class TenantResolution {
  /** The context so far: with no tenant, with one, or with a refusal. */
  context: Context;
  /** The key of the tenant that has been named. */
  key: string | undefined;
  /** Another service has signed for `key`, so `authorize` is not asked. */
  signed = false;
  /** The resolvers that need not run again. */
  readonly finishedResolvers = new Set<TenantResolver>();
  /** Which tenant the sender meant, in case `key` has since been given to a new one. */
  provenance: { key: string; of: Provenance } | undefined;
  /** The context with the tenant of the user so far. A later guard may still replace the user. */
  ofUser: Context | undefined;
  /** Over HTTP: the headers that the app's own code read to find the tenant. */
  headerReads: HeaderReads | undefined;
  /** On a socket: called with the tenant that was found, and may throw to refuse it. */
  onTenant: ((snapshot: TenantSnapshot) => void) | undefined;
  /** On a socket: called with each tenant that is authorized. */
  onAuthorized: ((snapshot: TenantSnapshot) => void) | undefined;

  constructor(requestState: RequestState) {
    this.context = newContext(requestState);
  }

  /**
   * A copy for one of the handlers that a request or socket calls. Each is authorized by itself.
   */
  fork(requestState = this.context.requestState): TenantResolution {
    const copy = new TenantResolution(requestState);
    copy.key = this.key;
    copy.signed = this.signed;
    copy.provenance = this.provenance;
    copy.headerReads = this.headerReads;
    copy.onTenant = this.onTenant;
    copy.onAuthorized = this.onAuthorized;
    copy.context = { ...this.context, requestState };
    for (const resolver of this.finishedResolvers) copy.finishedResolvers.add(resolver);
    return copy;
  }
}

/** What the interceptor needs of the request or message behind an execution context. */
export interface IncomingCall {
  readonly resolution: TenantResolution;
  /** What the resolvers read. A message has none. */
  readonly request?: TenantRequest;
  /** What a guard put on the request or socket; never anything from a payload. */
  readonly user: unknown;
}

/** Gives the incoming call behind one type of Nest's execution context, such as `http` or `ws`. */
export type TransportAdapter = (host: ArgumentsHost) => IncomingCall | undefined;
