import type { Observable } from 'rxjs';
import { lineageOf } from '../context/decorator-options';
import { keepTenant } from '../context/keep-tenant';

const BOUND = Symbol('tenancy.replies');

type Call = (...args: unknown[]) => Observable<unknown>;

/** A `ClientProxy` of @nestjs/microservices, which is optional and so not imported. */
interface Client {
  [BOUND]?: true;
  send: Call;
  createServiceMethod?: (...definition: unknown[]) => Call;
}

/**
 * Gives each caller of a microservice client its reply in its own context. Replies come from a
 * shared socket, which has the context of whichever tenant opened it.
 */
export function bindReplies(held: object): void {
  const isClient = lineageOf(held).some(
    (ancestor) => Object.hasOwn(ancestor, 'createObserver') && Object.hasOwn(ancestor, 'send'),
  );
  const client = held as Client;
  if (!isClient || client[BOUND]) return;
  client[BOUND] = true;
  const bound =
    (call: Call): Call =>
    (...args) =>
      call(...args).pipe(keepTenant());
  client.send = bound(client.send.bind(client));
  const create = client.createServiceMethod?.bind(client);
  if (create) client.createServiceMethod = (...definition) => bound(create(...definition));
}
