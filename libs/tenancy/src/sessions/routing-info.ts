import type { QueryRunner } from 'typeorm';
import { currentContext } from '../context/context';
import type { Role } from '../engines/engine';
import type { SourceHost } from '../sources/named-data-source';
import type { PinnedDataSource } from '../typeorm/routed-data-source';

export interface RoutingInfo {
  readonly tenantId: string | undefined;
  readonly source: string;
  readonly role: Role;
}

type Listener = (routing: RoutingInfo) => void;

const ROUTING = Symbol('tenancy.routing');
const LISTENER = Symbol('tenancy.routingListener');

type Noted = QueryRunner & { [ROUTING]?: RoutingInfo };
type Observed = SourceHost & { [LISTENER]?: Listener };

export function noteRouting(
  runner: Noted,
  { snapshot, source }: PinnedDataSource,
  role: Role,
): void {
  // A shared source has no tenant of its own, and a driver's callback has lost the caller's.
  const tenantId = (snapshot ?? currentContext()?.snapshot)?.tenant.id;
  const routing = (runner[ROUTING] = { tenantId, source: source.name, role });
  (source.host as Observed)[LISTENER]?.(routing);
}

/** Where the statement went, from the runner that TypeORM hands to its logger. */
export function routingOf(runner: Noted | undefined): RoutingInfo | undefined {
  return runner?.[ROUTING];
}

/** Sets the one function that hears of an app's statements, each in its caller's context. */
export function listenToRouting(host: Observed, listener: Listener | undefined): void {
  host[LISTENER] = listener;
}
