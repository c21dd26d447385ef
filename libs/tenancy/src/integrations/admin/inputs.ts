// Validates the queries and bodies of admin requests.

import { OPERATION_TYPES, type OperationType } from '../../coordination/operations';
import { MESSAGE_ID, MESSAGE_STATES, type MessageState } from '../../engines/outbox/rows';
import type { Runtime } from '../../module/runtime';
import { PAGE_LIMITS } from '../../provisioning/tenant-page';
import { type Action, ACTIONS } from '../../tenants/history-log';
import type { TenantPlacement, TenantStatus } from '../../tenants/tenant';
import { TENANT_ID, TENANT_ID_RULE } from '../../tenants/tenant-id';
import { STATUSES } from '../../tenants/tenant-record.schema';
import { Fits, isObject, problemsOf, Rule, throwIfProblems } from '../../tenants/validation';

export const LIMITS = Object.freeze({
  ...PAGE_LIMITS,
  selection: 1_000,
  concurrency: 64,
  name: 255,
  pauseMs: 600_000,
  operations: 20,
});

const isText = (value: unknown, max: number) => typeof value === 'string' && value.length <= max;
const isName = (value: unknown) => value !== '' && isText(value, LIMITS.name);
const isId = (value: unknown) => typeof value === 'string' && TENANT_ID.test(value);

const Flag = () => Fits((value) => value === 'true' || value === 'false', 'must be true or false');

function Whole(min: number, max: number, type: 'string' | 'number'): PropertyDecorator {
  const fits = (value: unknown) =>
    typeof value === type &&
    /^\d+$/.test(String(value)) &&
    +String(value) >= min &&
    +String(value) <= max;
  return Fits(fits, `must be a whole number from ${min} to ${max}`);
}

function List(fits: (item: unknown) => boolean, what: string): PropertyDecorator {
  return Fits(
    (list) =>
      Array.isArray(list) && list.length > 0 && list.length <= LIMITS.selection && list.every(fits),
    `must be a list of 1 to ${LIMITS.selection} ${what}`,
  );
}

export class ListQuery {
  @Fits(
    (value) => isText(value, LIMITS.search),
    `must be at most ${LIMITS.search} characters, given once`,
  )
  search?: string;
  @Fits((value) => STATUSES.includes(value as string), `must be one of: ${STATUSES.join(', ')}`)
  status?: TenantStatus;
  @Whole(1, LIMITS.page, 'string') limit?: string;
  @Whole(0, LIMITS.offset, 'string') offset?: string;
}

export class CreateQuery {
  @Flag() adopt?: string;
}

export class RemoveQuery {
  @Flag() drop?: string;
}

export class Selection {
  @List(isId, `ids, each ${TENANT_ID_RULE}`) tenants?: string[];
  @List(isName, 'names') dataSources?: string[];
}

export class MigrateBody extends Selection {
  @Whole(1, LIMITS.concurrency, 'number') concurrency?: number;
  @Fits((value) => typeof value === 'boolean', 'must be true or false') dryRun?: boolean;
}

export class RevertBody extends MigrateBody {
  // Required, so that a request that is sent twice does not undo two migrations.
  @Rule((value) => (isName(value) ? undefined : 'must be the name of the migration to undo'))
  migration!: string;
}

export class EmptyBody {}

export class HistoryQuery {
  @Fits(isId, `must be ${TENANT_ID_RULE}`) tenant?: string;
  @Fits((value) => ACTIONS.includes(value as Action), `must be one of: ${ACTIONS.join(', ')}`)
  action?: Action;
  @Whole(1, Number.MAX_SAFE_INTEGER, 'string') before?: string;
  @Whole(1, LIMITS.page, 'string') limit?: string;
}

/** Moves are listed by their tenant. */
export const LISTED_OPERATIONS: OperationType[] = OPERATION_TYPES.filter((type) => type !== 'move');

export class OperationsQuery {
  @Fits(
    (value) =>
      typeof value === 'string' &&
      value.split(',').every((type) => LISTED_OPERATIONS.includes(type as OperationType)),
    `must be some of ${LISTED_OPERATIONS.join(', ')}, separated by commas`,
  )
  type?: string;
  @Whole(1, LIMITS.operations, 'string') limit?: string;
}

export class MoveBody {
  @Rule((value) => (isObject(value) ? undefined : 'must be an object with the new placements'))
  dataSources!: Record<string, TenantPlacement>;
  @Fits((value) => typeof value === 'boolean', 'must be true or false') dropOld?: boolean;
  @Fits((value) => typeof value === 'boolean', 'must be true or false') dryRun?: boolean;
  @Whole(1, LIMITS.pauseMs, 'number') maxPauseMs?: number;
}

class MessageFilters {
  @Fits(isId, `must be ${TENANT_ID_RULE}`) tenant?: string;
  @Fits(isName, 'must be a name') dataSource?: string;
  @Fits(isName, 'must be a name') topic?: string;
  @Fits(
    (value) => MESSAGE_STATES.includes(value as MessageState),
    `must be one of: ${MESSAGE_STATES.join(', ')}`,
  )
  state?: MessageState;
}

export class MessagesQuery extends MessageFilters {
  @Whole(1, LIMITS.page, 'string') limit?: string;
}

export class MessagesBody extends MessageFilters {
  @List((id) => typeof id === 'string' && MESSAGE_ID.test(id), 'ids of messages') ids?: string[];
  @Fits((value) => value === true, 'must be true, or left out') all?: true;
}

export function refuseInput(problems: string[]): void {
  throwIfProblems('The request is not valid', problems, 'TENANT_INVALID');
}

/** Unknown keys are refused: a mistyped `dryRun` must not run anything. */
export function checked<T extends object>(Schema: new () => T, value: unknown, path: string): T {
  refuseInput(problemsOf(Schema, value, path));
  return value as T;
}

/** Like `checked`, and refuses a data source that the app lacks. */
export function selectionIn<T extends Selection>(
  { sources }: Runtime,
  Schema: new () => T,
  input: unknown,
  path: string,
): T {
  const selection = checked(Schema, input, path);
  const known = sources.all().map(({ name }) => name);
  if (selection.dataSources?.some((name) => !known.includes(name)))
    refuseInput([`${path}.dataSources must be among: ${known.join(', ')}`]);
  return selection;
}

/** A query's `a=1,2` and `a=1&a=2`, as lists. */
export function asLists(query: unknown): unknown {
  const split = (value: unknown) => (typeof value === 'string' ? value.split(',') : [value]);
  const entries = Object.entries(isObject(query) ? query : {});
  return Object.fromEntries(entries.map(([key, value]) => [key, [value].flat().flatMap(split)]));
}

export interface AdminRequest {
  url: string;
  headers: Record<string, string | string[] | undefined>;
  body?: unknown;
  query: unknown;
}

export type IdRequest = AdminRequest & { params: { id: string } };

/** Reads the body from the request itself, so that the app's global pipes cannot change it. */
export function jsonBody({ headers, body }: AdminRequest): Record<string, unknown> {
  const isJson = /^application\/json\b/i.test(String(headers['content-type']));
  if (!isJson || !isObject(body))
    refuseInput(['body must be a JSON object, sent as application/json']);
  return body as Record<string, unknown>;
}

/** The body. A query string is refused, or `?dryRun=true` would be ignored and start a real run. */
export function optionsIn(request: AdminRequest): Record<string, unknown> {
  if (Object.keys(request.query ?? {}).length > 0)
    refuseInput(['query must be empty; give the options in the body']);
  return jsonBody(request);
}
