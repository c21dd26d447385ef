// The schemas of the admin API's OpenAPI document. They use the same limits as its validation.

import { MESSAGE_STATES } from '../../engines/outbox/rows';
import { TENANT_ID } from '../../tenants/tenant-id';
import { STATUSES, TENANT_LIMITS } from '../../tenants/tenant-record.schema';
import { LIMITS } from './inputs';
import { MOVE_STATES } from './moves';

export type Schemas = Record<string, object>;

export const ref = (name: string) => ({ $ref: `#/components/schemas/${name}` });
export const text = (maxLength?: number) => ({ type: 'string', maxLength });
export const whole = (minimum?: number, maximum?: number) => ({
  type: 'integer',
  minimum,
  maximum,
});
export const oneOf = (...choices: string[]) => ({ type: 'string', enum: choices });
export const flag = { type: 'boolean', default: false };
export const id = { type: 'string', pattern: TENANT_ID.source };

export const list = (items: object, maxItems?: number) => ({ type: 'array', items, maxItems });
export const map = (values: object) => ({ type: 'object', additionalProperties: values });
export const output = (properties: Schemas, required = Object.keys(properties)) => ({
  type: 'object',
  properties,
  required,
});
export const input = (properties: Schemas, required: string[] = []) => ({
  ...output(properties, required),
  additionalProperties: false,
});
export const orNull = (schema: object) => ({ anyOf: [schema, { type: 'null' }] });
const removable = (schemas: Schemas): Schemas =>
  Object.fromEntries(Object.entries(schemas).map(([key, schema]) => [key, orNull(schema)]));
const secret = (max: number) => ({ ...text(max), writeOnly: true });
export const time = { type: 'string', format: 'date-time' };
export const isolation = oneOf('database', 'schema', 'row');

export const selection = {
  tenants: { ...list(id, LIMITS.selection), minItems: 1 },
  dataSources: { ...list(text(LIMITS.name), LIMITS.selection), minItems: 1 },
};
const plan = { ...selection, concurrency: whole(1, LIMITS.concurrency), dryRun: flag };

export const messageFilters = {
  tenant: id,
  dataSource: text(LIMITS.name),
  topic: text(LIMITS.name),
  state: oneOf(...MESSAGE_STATES),
};
const messageId = { type: 'string', format: 'uuid' };
const unreachable = list(output({ dataSource: text(), tenantId: orNull(id) }));

const described = {
  name: text(TENANT_LIMITS.name),
  description: text(TENANT_LIMITS.description),
  settings: {
    type: 'object',
    description: `At most ${TENANT_LIMITS.settingsBytes / 1024} KB as JSON. Only visible ones are returned.`,
  },
};
const placement = {
  isolation,
  database: text(TENANT_LIMITS.database),
  schema: text(TENANT_LIMITS.identifier),
  url: secret(TENANT_LIMITS.url),
  username: secret(TENANT_LIMITS.identifier),
  password: secret(TENANT_LIMITS.password),
  adminUrl: secret(TENANT_LIMITS.url),
  replicas: list(
    input({ url: secret(TENANT_LIMITS.url), weight: { type: 'number', exclusiveMinimum: 0 } }, [
      'url',
    ]),
    TENANT_LIMITS.replicas,
  ),
};

export const SCHEMAS: Schemas = {
  NewTenant: input({ id, ...described, dataSources: map(input(placement)) }, ['id']),
  TenantChanges: input({
    ...removable(described),
    dataSources: map(orNull(input(removable(placement)))),
  }),
  Tenant: output(
    {
      id,
      ...described,
      status: oneOf(...STATUSES),
      hiddenSettings: list(text()),
      ready: list(text()),
      unavailable: { ...text(), description: 'Why this service cannot serve the tenant.' },
      dataSources: map(output({ isolation, database: text(), schema: text() }, [])),
      createdAt: time,
      updatedAt: time,
    },
    ['id', 'name', 'status', 'settings', 'hiddenSettings', 'dataSources'],
  ),
  TenantPage: output({
    items: list(ref('Tenant')),
    total: whole(),
    limit: whole(),
    offset: whole(),
  }),
  Move: input(
    {
      dataSources: map(input(placement)),
      dropOld: flag,
      dryRun: flag,
      maxPauseMs: whole(1, LIMITS.pauseMs),
    },
    ['dataSources'],
  ),
  MoveResult: output(
    {
      dataSource: text(),
      status: oneOf('moved', 'current', 'pending'),
      tables: list(output({ name: text(), rows: whole() })),
      pauseMs: whole(),
      droppedOld: { type: 'boolean' },
      warning: text(),
    },
    ['dataSource', 'status', 'tables', 'pauseMs', 'droppedOld'],
  ),
  MoveStatus: output(
    {
      state: oneOf(...MOVE_STATES),
      progress: output({ dataSource: text(), step: text(), rows: whole(), totalRows: whole() }),
      results: list(ref('MoveResult')),
      error: text(),
    },
    ['state'],
  ),
  Migrate: input(plan),
  Revert: input({ ...plan, migration: text(LIMITS.name) }, ['migration']),
  MigrationResult: output(
    {
      tenantId: orNull(id),
      dataSource: text(),
      status: oneOf('migrated', 'current', 'failed', 'pending', 'reverted'),
      migrations: list(text()),
      error: text(),
    },
    ['tenantId', 'dataSource', 'status', 'migrations'],
  ),
  MigrationReport: output({ ok: { type: 'boolean' }, results: list(ref('MigrationResult')) }),
  Message: output({
    id: messageId,
    tenantId: orNull(id),
    tenantRemoved: { type: 'boolean' },
    dataSource: text(),
    topic: text(),
    key: orNull(text()),
    state: messageFilters.state,
    attempts: whole(),
    addedAt: time,
    dueAt: orNull(time),
    error: orNull(text()),
  }),
  MessageList: output({
    items: list(ref('Message')),
    counts: output(Object.fromEntries(MESSAGE_STATES.map((state) => [state, whole()]))),
    unreachable,
  }),
  MessageSelection: input({
    ...messageFilters,
    ids: { ...list(messageId, LIMITS.selection), minItems: 1 },
    all: { const: true },
  }),
  ChangedMessages: output({ count: whole(), unreachable }),
  Pool: output(
    {
      source: text(),
      role: text(),
      server: text(),
      database: text(),
      max: whole(),
      open: whole(),
      idle: whole(),
      waiting: whole(),
    },
    ['source', 'role', 'server', 'max', 'open', 'idle', 'waiting'],
  ),
  Stats: output({
    servers: list(output({ server: text(), budget: whole(), open: whole() })),
    pools: list(ref('Pool')),
    replicas: list(output({ source: text(), server: text(), state: text(), lagMs: whole() })),
  }),
  Error: output({ statusCode: whole(), message: text(), error: text(), code: text() }, [
    'statusCode',
    'message',
  ]),
};
