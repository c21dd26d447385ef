// What is known of the tenant of each socket.io or ws socket, and the check on what is sent to one.

import {
  currentContext,
  newContext,
  outsideContext,
  type Owner,
  runInContext,
} from '../context/context';
import { RequestState } from '../context/request-state';
import { TenancyError } from '../errors';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { audienceOf, channelPrefix } from './key-prefix';
import { around } from './scoping';

const TENANT = Symbol('tenancy.socketTenant');

export interface SocketTenant {
  /** The request behind each of the socket's own messages and hooks. */
  readonly request: object;
  /** The tenant that its handshake names. */
  named?: TenantSnapshot;
  /** The tenant that `authorize` has accepted it for. */
  authorized?: TenantSnapshot;
  /** Why it has no tenant, if it has named one. */
  refusal?: Error;
}

export function tenantOfSocket(socket: object | undefined): SocketTenant | undefined {
  return (socket as { [TENANT]?: SocketTenant } | undefined)?.[TENANT];
}

export function ownerOfSocket(socket: object): Owner {
  const { named, refusal } = tenantOfSocket(socket) ?? {};
  return { snapshot: named, refusal };
}

/** Whether the current work may send to a socket. */
function reaches({ request, authorized }: SocketTenant): boolean {
  const context = currentContext();
  if (context?.requestState.request === request) return true;
  const audience = audienceOf(context);
  if (audience === undefined) return true;
  return authorized !== undefined && audience === channelPrefix(authorized);
}

/** Runs the app's own listeners with no tenant, but so that they broadcast only to the socket's. */
export function asSocket<T>(socket: object, work: () => T): T {
  const requestState = new RequestState(tenantOfSocket(socket)?.request);
  const context = { ...newContext(requestState), socketTenant: () => ownerOfSocket(socket) };
  return outsideContext(() => runInContext(context, work));
}

/** Starts to track a socket. A send under another tenant skips it, as a loop over all sockets needs. */
export function trackSocket(socket: object, request: object): SocketTenant {
  const tenant: SocketTenant = { request };
  Object.defineProperty(socket, TENANT, { value: tenant });
  const isSocketIo = 'nsp' in socket;
  // Another library's socket is the app's own to keep apart.
  if (!isSocketIo && !('send' in socket && 'emit' in socket)) return tenant;
  around(socket, isSocketIo ? 'emit' : 'send', (proceed, ...args: unknown[]) => {
    if (reaches(tenant)) return proceed(...args);
    const callback = args.at(-1);
    if (typeof callback !== 'function') return false;
    const error = new TenancyError(
      'TENANT_LOCKED',
      'The socket is not authorized for the current tenant. Send to it as its own tenant, or in TenantContext.runWithoutTenant().',
    );
    // An acknowledgement takes no error.
    if (isSocketIo) throw error;
    return (callback as (error: Error) => unknown)(error);
  });
  for (const name of isSocketIo ? ['_onpacket', '_onclose'] : ['emit'])
    around(socket, name, (proceed, ...args: unknown[]) => asSocket(socket, () => proceed(...args)));
  return tenant;
}
