import { DataSource } from 'typeorm';
import { TenancyError } from '../errors';
import type { PinnedDataSource } from '../typeorm/routed-data-source';
import type { Source } from '../sources/named-data-source';
import { fromOutside, narrowed, unlessMissing, visit } from './admin-session';

const DRAIN_TIMEOUT_MS = 10_000;

function dropsSchema({ source, place }: PinnedDataSource): boolean {
  return place.isolation === 'schema' && source.engine.administration.dropSchema !== undefined;
}

/** A source's own database or schema holds more than one tenant's data: the registry, for one. */
export function requireDroppable(view: PinnedDataSource, sources: readonly Source[]): void {
  const { place, source } = view;
  if (place.isolation === 'row') return;
  const owner = sources.find(({ placements: { home } }) =>
    dropsSchema(view) || source.engine.embedded
      ? home.id === place.id
      : home.primary.server === place.primary.server && home.database === place.database,
  );
  if (!owner) return;
  throw new TenancyError(
    'TENANT_INVALID',
    `The tenant "${place.tenantId}" lives in the own database of the data source "${owner.name}", which is never dropped. Remove it without dropping its data.`,
  );
}

/** Deletes a tenant's rows, schema or database in one source. */
export async function dropPlace(view: PinnedDataSource): Promise<void> {
  const { source, place, entry } = view;
  const { administration, rowSecurity } = source.engine;
  const { database } = place;
  await unlessMissing(view, async () => {
    if (place.isolation === 'row')
      return visit(view, {}, async (site) => rowSecurity?.deleteRows(site, String(place.tenantId)));
    if (dropsSchema(view))
      return visit(view, { exclusive: true }, async (site) => administration.dropSchema?.(site));
    await source.host.pools.drain(
      (pool) => source.owns(pool) && pool.endpoint.tenant === entry?.key,
      DRAIN_TIMEOUT_MS,
    );
    if (database && database !== ':memory:')
      await fromOutside(view, (runner) => administration.dropDatabase(runner, database));
  });
}

/** Drops the tables of a place, as TypeORM's `dropSchema` does, and leaves the place. */
export async function emptyPlace(view: PinnedDataSource): Promise<void> {
  await unlessMissing(view, () =>
    visit(view, { exclusive: true }, async (site) => {
      // TypeORM empties the first schema on the path that exists, so that must be this one.
      await view.source.engine.administration.prepare(site);
      // It also empties every schema and database that an entity names.
      const { shared } = site.layout;
      const own = narrowed(site, (entity) => !site.view.entry || !shared.has(entity));
      await DataSource.prototype.dropDatabase.call(own);
    }),
  );
}
