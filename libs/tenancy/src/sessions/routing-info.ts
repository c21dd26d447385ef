// Records on TypeORM's physical runner where a statement went. TypeORM hands that runner to its
// logger, from a driver's callback that no longer has the caller's context.

import type { QueryRunner } from 'typeorm';
import type { Role } from '../engines/connection';

export interface RoutingInfo {
  readonly tenantId: string | undefined;
  readonly source: string;
  readonly role: Role;
}

const ROUTING = Symbol('tenancy.routing');

type Runner = QueryRunner & { [ROUTING]?: RoutingInfo };

export function recordRouting(runner: Runner, routing: RoutingInfo): void {
  runner[ROUTING] = routing;
}

export function routingOf(runner: Runner | undefined): RoutingInfo | undefined {
  return runner?.[ROUTING];
}
