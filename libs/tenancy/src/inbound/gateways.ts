// Helpers for WebSocket gateways on socket.io and ws: errors to the client, and closing a socket.

import {
  type ArgumentsHost,
  Catch,
  type ExceptionFilter,
  type NestInterceptor,
} from '@nestjs/common';
import { outsideContext } from '../context/context';
import { logServerError } from '../context/error-log';
import { onTenantEnd } from '../context/tenant-end';
import { TenancyError } from '../errors';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';

// Nest's metadata keys. @nestjs/websockets is optional, so nothing is imported from it.
const GATEWAY = 'websockets:is_gateway';
const INTERCEPTORS = '__interceptors__';
const FILTERS = '__exceptionFilters__';

export const INTERCEPTOR = Symbol('tenancy.interceptor');

/** The members of a socket.io or ws socket that are used here. Each kind has only some. */
export interface GatewayClient {
  [INTERCEPTOR]?: NestInterceptor;
  readonly connected?: boolean;
  readonly readyState?: number;
  emit?(event: string, data: unknown): void;
  send?(text: string): void;
  use?(middleware: (packet: unknown, next: () => void) => void): void;
  pause?(): void;
  resume?(): void;
  once?(event: string, listener: () => void): void;
  close?(code: number, reason: string): void;
  disconnect?(): void;
}

const WEBSOCKET_OPEN = 1;
const POLICY_VIOLATION = 1008;

export function isOpen({ connected, readyState = WEBSOCKET_OPEN }: GatewayClient): boolean {
  return connected ?? readyState === WEBSOCKET_OPEN;
}

/** Keeps a client's messages back, since Nest has no listener for them yet. */
export function holdMessages(client: GatewayClient, until: Promise<unknown>): void {
  client.use?.((_, next) => void until.then(() => next()));
  client.pause?.();
  void until.then(() => client.resume?.());
}

function sendException(client: GatewayClient, error: TenancyError): void {
  if (!isOpen(client)) return;
  const { code, clientMessage: message, outcomeUnknown } = error;
  const data = { status: 'error', code, message, ...(outcomeUnknown && { outcomeUnknown }) };
  if (client.readyState === undefined) client.emit?.('exception', data);
  else client.send?.(JSON.stringify({ event: 'exception', data }));
}

/** Closes a socket when its tenant ends, since rooms and broadcasts would still reach it. */
export function closeWithTenant(client: GatewayClient, snapshot: TenantSnapshot): void {
  if (!isOpen(client) || !client.once) return;
  const isSocketIo = client.readyState === undefined;
  const close = (reason: TenancyError): void => {
    outsideContext(() => sendException(client, reason));
    if (isSocketIo) client.disconnect?.();
    else client.close?.(POLICY_VIOLATION, reason.code);
  };
  // A suspension leaves a second for the answers that are on their way.
  const stopWatch = onTenantEnd({ snapshot }, close, ['TENANT_SUSPENDED']);
  client.once(isSocketIo ? 'disconnect' : 'close', stopWatch);
}

/** Sends the client the error's code. Nest's own filter would say "Internal server error". */
@Catch(TenancyError)
class RefusalFilter implements ExceptionFilter<TenancyError> {
  catch(error: TenancyError, host: ArgumentsHost): void {
    logServerError(error);
    sendException(host.switchToWs().getClient<GatewayClient>(), error);
  }
}

const refusalFilter = new RefusalFilter();

/** Calls the interceptor of the client's app. Before Nest 12, global interceptors skip gateways. */
const clientsInterceptor: NestInterceptor = {
  intercept: (context, next) =>
    context.getArgByIndex<GatewayClient>(0)?.[INTERCEPTOR]?.intercept(context, next) ??
    next.handle(),
};

export function isGateway(instanceOrPrototype: object): boolean {
  const type: unknown = instanceOrPrototype.constructor;
  return typeof type === 'function' && Reflect.hasMetadata(GATEWAY, type);
}

/**
 * Puts the interceptor and filter first in a gateway's lists: it runs first, and app filters win.
 */
export function enhanceGateway({ constructor }: object): void {
  for (const [key, enhancer] of [
    [INTERCEPTORS, clientsInterceptor],
    [FILTERS, refusalFilter],
  ] as const) {
    const own = (Reflect.getMetadata(key, constructor) ?? []) as unknown[];
    if (!own.includes(enhancer)) Reflect.defineMetadata(key, [enhancer, ...own], constructor);
  }
}
