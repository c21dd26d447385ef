// Guards an HTTP response that the app writes by hand: against a write under another tenant, and
// against another tenant's entities in its body.

import type { ServerResponse } from 'node:http';
import { type Context, currentContext } from '../context/context';
import { logFailure } from '../context/error-log';
import { foreignValue, isOtherTenant, refuseForeignAnswer } from '../context/foreign-values';
import type { TenantResolution } from './tenant-resolution';

const GUARDED = Symbol('tenancy.response');
const WRITES = ['write', 'end'];

type Method = (this: object, ...args: unknown[]) => unknown;
/** Gives the resolution that a response is checked against, if it is checked. */
type ResolutionOf = (response: never) => TenantResolution | undefined;

function ownContext({ context, ofUser }: TenantResolution): Context {
  return context.snapshot ? context : (ofUser ?? context);
}

/**
 * Closes the connection if the current work is another tenant's. Nothing is thrown, since the writer
 * is often a listener whose error would end the process.
 */
function refusesWrite(raw: ServerResponse, resolution: TenantResolution): boolean {
  const own = ownContext(resolution);
  const writer = currentContext();
  if (!writer?.snapshot || writer.requestState === own.requestState) return false;
  // A piped stream's bytes come from sockets, whose context does not say whose they are.
  if (!isOtherTenant(own, writer.snapshot) || raw.listenerCount('unpipe') > 0) return false;
  if (!raw.destroyed && !raw.writableEnded) {
    logFailure('A write was refused', foreignValue('response'));
    raw.destroy();
  }
  return true;
}

/** Guards methods of `target`. Those that are no plain writes take a body before it is text. */
function guard(target: object, names: string[], resolutionOf: ResolutionOf): void {
  const methods = target as Record<string, Method>;
  for (const name of names) {
    const method = methods[name] as Method;
    const takesBody = !WRITES.includes(name);
    methods[name] = function (...args) {
      const resolution = resolutionOf(this as never);
      if (!resolution) return method.apply(this, args);
      const { raw = this } = this as { raw?: object };
      if (refusesWrite(raw as ServerResponse, resolution)) return name !== 'write' && this;
      if (takesBody) for (const arg of args) refuseForeignAnswer(ownContext(resolution), arg);
      return method.apply(this, args);
    };
  }
}

const hasOwnWrites = (response: object): boolean => Object.hasOwn(response, 'end');

/**
 * Guards all responses of one Express app. A property on each response would cost a tenth of a
 * small request's time. `send` passes an object on to `json`.
 */
export function guardExpressApp(
  { response }: { response: object },
  resolutionOf: (response: ServerResponse) => TenantResolution | undefined,
): void {
  guard(response, ['json', 'jsonp', 'render'], resolutionOf);
  guard(response, WRITES, (own: ServerResponse) =>
    hasOwnWrites(own) ? undefined : resolutionOf(own),
  );
}

/**
 * Guards one response, after all middleware. Middleware that has wrapped its writes, as a session's
 * does, then ends it from its own callbacks, unchecked.
 * @param reply Fastify's reply, or Express's response.
 */
export function guardResponse(
  reply: object,
  raw: ServerResponse & { [GUARDED]?: true },
  resolution: TenantResolution,
): void {
  const isExpress = reply === raw;
  if ((isExpress && !hasOwnWrites(raw)) || raw[GUARDED]) return;
  raw[GUARDED] = true;
  guard(raw, WRITES, () => resolution);
  if (!isExpress) guard(reply, ['send'], () => resolution);
}
