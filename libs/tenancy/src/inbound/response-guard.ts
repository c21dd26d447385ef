// Guards an HTTP response that the app writes by hand: against a write under another tenant, and
// against another tenant's entities in its body.

import type { ServerResponse } from 'node:http';
import { currentContext } from '../context/context';
import { logFailure } from '../context/error-log';
import { foreignValue, isOtherTenant, refuseForeignAnswer } from '../context/foreign-values';
import type { TenantResolution } from './tenant-resolution';

const GUARDED = Symbol('tenancy.response');
/** The methods that take a body before it is text. Express's `send` passes an object on to `json`. */
const BODY_METHODS = { express: ['json', 'jsonp', 'render'], fastify: ['send'] };

type Methods = Record<string, (...args: unknown[]) => unknown>;

/**
 * Closes the connection if the current work is another tenant's. Nothing is thrown, since the writer
 * is often a listener whose error would end the process.
 */
function refusesWrite(raw: ServerResponse, { context, ofUser }: TenantResolution): boolean {
  const writer = currentContext();
  if (!writer?.snapshot || writer.requestState === context.requestState) return false;
  const own = context.snapshot ? context : (ofUser ?? context);
  // A piped stream's bytes come from sockets, whose context does not say whose they are.
  if (!isOtherTenant(own, writer.snapshot) || raw.listenerCount('unpipe') > 0) return false;
  if (!raw.destroyed && !raw.writableEnded) {
    logFailure('A write was refused', foreignValue('response'));
    raw.destroy();
  }
  return true;
}

/**
 * Call it after all middleware. Middleware such as a session's then ends the response from its own
 * callbacks, unchecked.
 * @param reply Fastify's reply, or Express's response.
 */
export function guardResponse(
  reply: object,
  raw: ServerResponse & { [GUARDED]?: true },
  resolution: TenantResolution,
): void {
  if (raw[GUARDED]) return;
  raw[GUARDED] = true;
  const { write, end } = raw as unknown as Required<Methods> & Record<'write' | 'end', Methods['']>;
  raw.write = (...args: unknown[]) =>
    !refusesWrite(raw, resolution) && (write.apply(raw, args) as boolean);
  raw.end = (...args: unknown[]) =>
    (refusesWrite(raw, resolution) ? raw : end.apply(raw, args)) as ServerResponse;
  const methods = reply as Methods;
  for (const name of reply === raw ? BODY_METHODS.express : BODY_METHODS.fastify) {
    const send = methods[name];
    if (!send) continue;
    methods[name] = (...args) => {
      if (refusesWrite(raw, resolution)) return reply;
      const { context, ofUser } = resolution;
      for (const arg of args)
        refuseForeignAnswer(context.snapshot ? context : (ofUser ?? context), arg);
      return send.apply(reply, args);
    };
  }
}
