// The schemas of the fleet's routes, for the admin API's OpenAPI document.

import { OPERATION_STATES, OPERATION_TYPES } from '../../coordination/operations';
import { ACTIONS } from '../../tenants/history-log';
import {
  id,
  input,
  isolation,
  list,
  map,
  oneOf,
  orNull,
  output,
  ref,
  type Schemas,
  text,
  time,
  whole,
} from './openapi-schemas';

const boolean = { type: 'boolean' };
const object = { type: 'object' };
const busiest = list(output({ tenantId: id, statements: whole() }));

export const FLEET_SCHEMAS: Schemas = {
  Empty: input({}),
  Fleet: output({
    service: text(),
    tenants: output({ active: whole(), suspended: whole(), provisioning: whole() }),
    dataSources: list(
      output({ name: text(), isolation, isolations: list(isolation), canMove: boolean }),
    ),
    canChangeTenants: boolean,
    isList: boolean,
    hasOutbox: boolean,
    isShared: boolean,
  }),
  Instance: output({
    id: text(),
    service: text(),
    host: text(),
    pid: whole(),
    servers: list(
      output({
        server: text(),
        budget: whole(),
        open: whole(),
        pools: whole(),
        inUse: whole(),
        waiting: whole(),
      }),
    ),
    replicas: list(output({ source: text(), server: text(), state: text(), lagMs: whole() })),
    busiest,
    samples: list(
      output({ at: whole(), statementsPerSecond: { type: 'number' }, lagMs: map(whole()) }),
    ),
  }),
  Instances: output({ instances: list(ref('Instance')), busiest }),
  History: output({
    items: list(
      output({
        id: whole(),
        at: time,
        action: oneOf(...ACTIONS),
        tenantId: orNull(id),
        actor: orNull(text()),
        via: oneOf('request', 'command', 'app'),
        address: orNull(text()),
        service: text(),
        detail: object,
      }),
    ),
  }),
  Storage: output({
    items: list(
      output(
        {
          dataSource: text(),
          bytes: orNull(whole()),
          tables: list(output({ name: text(), rows: orNull(whole()) })),
          migrations: output({ applied: list(text()), pending: list(text()) }),
          error: text(),
        },
        ['dataSource', 'bytes', 'tables', 'migrations'],
      ),
    ),
  }),
  Operation: output(
    {
      id: text(),
      type: oneOf(...OPERATION_TYPES),
      service: text(),
      actor: orNull(text()),
      tenantId: orNull(id),
      state: oneOf(...OPERATION_STATES),
      startedAt: time,
      endedAt: time,
      progress: output({ done: whole(), total: whole(), step: text() }, []),
      result: {
        description:
          'The counts and failures of migrations, the findings of doctor, or the results of a move',
      },
      error: text(),
    },
    ['id', 'type', 'service', 'actor', 'tenantId', 'state', 'startedAt'],
  ),
  Operations: output({ items: list(ref('Operation')) }),
};
