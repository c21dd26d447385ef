// The OpenAPI document that the admin API serves. Keep it in step with the controllers.

import { ACTIONS } from '../../tenants/history-log';
import { STATUSES } from '../../tenants/tenant-record.schema';
import { LIMITS } from './inputs';
import { FLEET_SCHEMAS } from './openapi-fleet-schemas';
import {
  flag,
  id,
  messageFilters,
  oneOf,
  ref,
  SCHEMAS,
  selection,
  text,
  whole,
} from './openapi-schemas';

interface Operation {
  query?: Record<string, object>;
  body?: string;
  status?: number;
  returns?: string;
}

const json = (schema: string) => ({ 'application/json': { schema: ref(schema) } });

function operation(operationId: string, summary: string, parts: Operation): object {
  const { query = {}, body, status = 200, returns } = parts;
  return {
    operationId,
    summary,
    parameters: Object.entries(query).map(([name, schema]) => ({ name, in: 'query', schema })),
    requestBody: body && { required: true, content: json(body) },
    responses: {
      [status]: { description: 'Done', content: returns && json(returns) },
      default: { description: 'Refused or failed. A 400 names the field.', content: json('Error') },
    },
  };
}

function starting(operationId: string, summary: string, body: string): object {
  const parts = { body, status: 202, returns: 'Operation' };
  return { post: operation(operationId, `${summary}, in the background`, parts) };
}

const parameters = [{ name: 'id', in: 'path', required: true, schema: id }];

const PATHS = {
  '/tenants': {
    get: operation('listTenants', 'Search tenants by id or name, ordered by id', {
      query: {
        search: text(LIMITS.search),
        status: oneOf(...STATUSES),
        limit: { ...whole(1, LIMITS.page), default: LIMITS.defaultPage },
        offset: { ...whole(0, LIMITS.offset), default: 0 },
      },
      returns: 'TenantPage',
    }),
    post: operation('createTenant', 'Place, migrate and seed a new tenant', {
      query: { adopt: flag },
      body: 'NewTenant',
      status: 201,
      returns: 'Tenant',
    }),
  },
  '/tenants/{id}': {
    parameters,
    get: operation('getTenant', 'Read a tenant', { returns: 'Tenant' }),
    patch: operation('updateTenant', 'Change a tenant; null removes a key', {
      body: 'TenantChanges',
      returns: 'Tenant',
    }),
    delete: operation('removeTenant', 'Remove a tenant, and with drop its data', {
      query: { drop: flag },
      status: 204,
    }),
  },
  '/tenants/{id}/suspend': {
    parameters,
    post: operation('suspendTenant', 'Stop serving a tenant', { returns: 'Tenant' }),
  },
  '/tenants/{id}/resume': {
    parameters,
    post: operation('resumeTenant', 'Serve a tenant again', { returns: 'Tenant' }),
  },
  '/tenants/{id}/move': {
    parameters,
    post: operation('startMove', 'Check a move, and start it in the background', {
      body: 'Move',
      status: 202,
      returns: 'MoveStatus',
    }),
    get: operation('watchMove', "Read the state of a tenant's last move", {
      returns: 'MoveStatus',
    }),
    delete: operation('cancelMove', 'Cancel a move, or clean up after an interrupted one', {
      returns: 'MoveStatus',
    }),
  },
  '/migrations': {
    get: operation('migrationStatus', 'List pending migrations', {
      query: selection,
      returns: 'MigrationReport',
    }),
  },
  '/migrations/run': {
    post: operation('runMigrations', 'Run pending migrations', {
      body: 'Migrate',
      returns: 'MigrationReport',
    }),
  },
  '/migrations/revert': {
    post: operation('revertMigration', 'Undo a migration where it is the last', {
      body: 'Revert',
      returns: 'MigrationReport',
    }),
  },
  '/outbox': {
    get: operation('listMessages', "Count the outbox's messages, and list the oldest", {
      query: {
        ...messageFilters,
        limit: { ...whole(1, LIMITS.page), default: LIMITS.defaultPage },
      },
      returns: 'MessageList',
    }),
  },
  '/outbox/retry': {
    post: operation('retryMessages', 'Make messages due now, with all of their attempts', {
      body: 'MessageSelection',
      returns: 'ChangedMessages',
    }),
  },
  '/outbox/discard': {
    post: operation('discardMessages', 'Delete messages', {
      body: 'MessageSelection',
      returns: 'ChangedMessages',
    }),
  },
  '/stats': {
    get: operation('stats', "This instance's pools, budgets and replicas", { returns: 'Stats' }),
  },
  '/fleet': {
    get: operation('overview', "Count tenants, and describe this service's data sources", {
      returns: 'Fleet',
    }),
  },
  '/fleet/instances': {
    get: operation('listInstances', "Every instance's connections, replicas and busiest tenants", {
      returns: 'Instances',
    }),
  },
  '/history': {
    get: operation('listHistory', 'List administrative changes, newest first', {
      query: {
        tenant: id,
        action: oneOf(...ACTIONS),
        before: whole(1),
        limit: { ...whole(1, LIMITS.page), default: LIMITS.defaultPage },
      },
      returns: 'History',
    }),
  },
  '/tenants/{id}/storage': {
    parameters,
    get: operation('measureTenant', "A tenant's size and migrations", { returns: 'Storage' }),
  },
  '/operations': {
    get: operation('listOperations', 'List the latest operations of all instances', {
      query: { type: text(), limit: whole(1, LIMITS.operations) },
      returns: 'Operations',
    }),
  },
  '/operations/migrate': starting('startMigrations', 'Run pending migrations', 'Migrate'),
  '/operations/revert': starting('startRevert', 'Undo a migration where it is the last', 'Revert'),
  '/operations/status': starting('startStatus', 'Count pending migrations', 'Migrate'),
  '/operations/doctor': starting('startDoctor', 'Examine the fleet', 'Empty'),
  '/operations/{id}': {
    parameters: [{ name: 'id', in: 'path', required: true, schema: text() }],
    get: operation('watchOperation', "Read an operation's progress", { returns: 'Operation' }),
    delete: operation('cancelOperation', 'Cancel an operation', {
      status: 202,
      returns: 'Operation',
    }),
  },
};

const CONSOLE_PATHS = {
  '/tenants/{id}/export': {
    parameters,
    post: operation('exportTenant', "Download a tenant's archive, as application/gzip", {
      body: 'Empty',
    }),
  },
};

export function openApiDocument(basePath: string, hasConsole: boolean): object {
  return {
    openapi: '3.1.0',
    info: { title: 'Tenancy admin', version: '1' },
    servers: [{ url: basePath || '/' }],
    paths: { ...PATHS, ...(hasConsole && CONSOLE_PATHS) },
    components: { schemas: { ...SCHEMAS, ...FLEET_SCHEMAS } },
  };
}
