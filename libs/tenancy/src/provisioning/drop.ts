// Deletes a tenant's data. It never drops a data source's own database or schema.

import { DataSource } from 'typeorm';
import type { Sql } from '../engines/administration';
import { IN_MEMORY } from '../engines/naming';
import { TenancyError } from '../errors';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import {
  limitedTo,
  unlessMissing,
  withAdminSession,
  withMaintenanceSession,
} from './admin-session';
import { dropKeptRows } from './kept-rows';
import { sqlAs } from './roles';
import { deleteRows, planDeletion } from './row-deletion';
import { withTransferSession } from './transfer-sessions';

const DRAIN_TIMEOUT_MS = 10_000;

function dropsSchema({ source, placement }: Pinned): boolean {
  return placement.isolation === 'schema' && source.engine.administration.dropSchema !== undefined;
}

/**
 * Throws if the tenant lives in a data source's own database or schema, which holds other data too.
 */
export function requireDroppable(pinned: Pinned, sources: readonly NamedDataSource[]): void {
  const { placement } = pinned;
  if (placement.isolation === 'row') return;
  const owner = sources.find(({ placements: { sourcePlacement } }) =>
    dropsSchema(pinned) || placement.primary.inProcess
      ? sourcePlacement.id === placement.id
      : sourcePlacement.primary.server === placement.primary.server &&
        sourcePlacement.database === placement.database,
  );
  if (!owner) return;
  throw new TenancyError(
    'TENANT_INVALID',
    `The tenant "${placement.tenantId}" lives in the own database of the data source "${owner.name}", which is never dropped. Remove it without dropping its data.`,
  );
}

/** Throws what a drop would be refused for, once it looks at the tables. It changes nothing. */
export async function requireNothingInTheWay(pinned: Pinned): Promise<void> {
  const { source, placement } = pinned;
  const { requireNoDependents } = source.engine.administration;
  await unlessMissing(pinned, async () => {
    if (placement.isolation === 'row') await withTransferSession(pinned, planDeletion);
    else if (requireNoDependents) await withAdminSession(pinned, {}, requireNoDependents);
  });
}

/** Deletes a tenant's rows, schema or database in one data source, and looks for what is left. */
export async function dropPlacement(pinned: Pinned): Promise<void> {
  const { source, placement } = pinned;
  if (placement.isolation === 'row')
    return void (await unlessMissing(pinned, () =>
      withTransferSession(pinned, (session) =>
        deleteRows(session).then(() => dropKeptRows(session)),
      ),
    ));
  await dropOwn(pinned);
  if (!(await isThere(pinned))) return;
  throw new TenancyError(
    'DATA_SOURCE_UNAVAILABLE',
    `"${placement.schema ?? placement.database}" of the data source "${source.name}" is there again after it was dropped. Stop the instance that makes it, and try again.`,
  );
}

/** Whether a tenant's own schema or database exists, as far as the engine can tell. */
export async function isThere(pinned: Pinned): Promise<boolean> {
  const { source, placement } = pinned;
  const { exists } = source.engine.administration;
  if (!exists) return false;
  const found = await (dropsSchema(pinned)
    ? unlessMissing(pinned, () => exists(sqlAs(pinned, placement.admin), placement))
    : withMaintenanceSession(pinned, (runner) =>
        exists((text, values) => runner.query(text, values), placement),
      ));
  return found === true;
}

async function dropOwn(pinned: Pinned): Promise<void> {
  const { source, placement, snapshot } = pinned;
  const { administration } = source.engine;
  const { database } = placement;
  await unlessMissing(pinned, async () => {
    if (dropsSchema(pinned))
      return withAdminSession(pinned, { exclusive: true }, async (admin) =>
        administration.dropSchema?.(admin),
      );

    const servers = [
      placement.primary,
      placement.admin,
      ...placement.replicas.map((each) => each.endpoint),
    ].map(({ server }) => server);
    await source.shared.pools.drain(
      (pool) =>
        source.owns(pool) &&
        pool.endpoint.dedicated === true &&
        pool.endpoint.tenant === snapshot?.key &&
        // A tenant that has moved has pools in its new database too.
        pool.endpoint.options.database === database &&
        servers.includes(pool.endpoint.server),
      DRAIN_TIMEOUT_MS,
    );
    const asRuntimeRole: Sql = (text, values) =>
      withMaintenanceSession(pinned, (runner) => runner.query(text, values), placement.primary);
    if (database && database !== IN_MEMORY)
      await withMaintenanceSession(pinned, (runner) =>
        administration.dropDatabase(runner, database, asRuntimeRole),
      );
  });
}

/** Drops a placement's tables, as TypeORM's `dropSchema` does, and keeps its database or schema. */
export async function emptyPlacement(pinned: Pinned): Promise<void> {
  await unlessMissing(pinned, () =>
    withAdminSession(pinned, { exclusive: true }, async (admin) => {
      // The schema is created first, since TypeORM empties the first one on the path that exists.
      await pinned.source.engine.administration.prepare(admin);
      // TypeORM also empties each schema and database that an entity names, so shared ones are
      // hidden.
      const { shared } = admin.layout;
      const own = limitedTo(admin, (entity) => !admin.pinned.snapshot || !shared.has(entity));
      await DataSource.prototype.dropDatabase.call(own);
    }),
  );
}
