import {
  type ArgumentsHost,
  Catch,
  type ExceptionFilter,
  Logger,
  type NestInterceptor,
} from '@nestjs/common';
import { describeError, TenancyError } from '../errors';

// Nest's metadata keys. @nestjs/websockets is optional, so nothing is imported from it.
const GATEWAY = 'websockets:is_gateway';
const INTERCEPTORS = '__interceptors__';
const FILTERS = '__exceptionFilters__';

export const INTERCEPTOR = Symbol('tenancy.interceptor');

/** What the sockets of socket.io and ws have, of which each has only some. */
export interface GatewayClient {
  [INTERCEPTOR]?: NestInterceptor;
  readonly connected?: boolean;
  readonly readyState?: number;
  emit?(event: string, data: unknown): void;
  send?(text: string): void;
  use?(middleware: (packet: unknown, next: () => void) => void): void;
  pause?(): void;
  resume?(): void;
}

const WEBSOCKET_OPEN = 1;

export function isOpen({ connected, readyState = WEBSOCKET_OPEN }: GatewayClient): boolean {
  return connected ?? readyState === WEBSOCKET_OPEN;
}

/** Keeps a client's messages back, since Nest has no listener for them yet. */
export function holdMessages(client: GatewayClient, until: Promise<unknown>): void {
  client.use?.((_, next) => void until.then(() => next()));
  client.pause?.();
  void until.then(() => client.resume?.());
}

/** Nest's own filter would call every refusal an "Internal server error". */
@Catch(TenancyError)
class RefusalFilter implements ExceptionFilter<TenancyError> {
  catch(error: TenancyError, host: ArgumentsHost): void {
    if (error.getStatus() >= 500) new Logger('Tenancy').error(describeError(error));
    const client = host.switchToWs().getClient<GatewayClient>();
    if (!isOpen(client)) return;
    const data = { status: 'error', code: error.code, message: error.message };
    if (client.readyState === undefined) client.emit?.('exception', data);
    else client.send?.(JSON.stringify({ event: 'exception', data }));
  }
}

const refusalFilter = new RefusalFilter();

/** Before Nest 12, global interceptors skip gateways. It has no state, since apps share classes. */
const clientsInterceptor: NestInterceptor = {
  intercept: (context, next) =>
    context.getArgByIndex<GatewayClient>(0)?.[INTERCEPTOR]?.intercept(context, next) ??
    next.handle(),
};

export function isGateway(instanceOrPrototype: object): boolean {
  const type: unknown = instanceOrPrototype.constructor;
  return typeof type === 'function' && Reflect.hasMetadata(GATEWAY, type);
}

/** First in Nest's lists: the interceptor runs before the app's, and the app's filters win. */
export function enhanceGateway({ constructor }: object): void {
  for (const [key, enhancer] of [
    [INTERCEPTORS, clientsInterceptor],
    [FILTERS, refusalFilter],
  ] as const) {
    const own = (Reflect.getMetadata(key, constructor) ?? []) as unknown[];
    if (!own.includes(enhancer)) Reflect.defineMetadata(key, [enhancer, ...own], constructor);
  }
}
