// How a service describes its isolated data sources to the others, and where those put a tenant.

import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import type { Isolation } from '../tenants/tenant';
import { statedPlacement } from '../tenants/unfinished-moves';

/** It holds no user or password. */
export interface SourceDescription {
  readonly name: string;
  readonly isolation: Isolation;
  readonly server: string;
  readonly database?: string;
  readonly schema?: string;
  /** The tenants' tables. */
  readonly tables: string[];
}

export interface ServiceDescription {
  readonly name: string;
  readonly sources: SourceDescription[];
  /** It has `followDrops`, and so may have drop hooks to run even with no data source. */
  readonly followsDrops?: boolean;
}

export function describeSource({
  name,
  options,
  placements,
  layout,
}: NamedDataSource): SourceDescription {
  const { primary, database, schema } = placements.sourcePlacement;
  const tables = layout.tenantTables.map((table) => table.name);
  return {
    name,
    isolation: options.isolation as Isolation,
    server: primary.server,
    database,
    schema,
    tables,
  };
}

/** Whether another service's data source leads a tenant to this placement. */
export function leadsTo(
  { source, placement, snapshot }: Pinned,
  own: SourceDescription,
  other: SourceDescription,
): boolean {
  const stated = snapshot ? statedPlacement(snapshot.record, other.name) : {};
  if ((stated.isolation ?? other.isolation) !== placement.isolation) return false;
  const isSameName = other.name === source.name;
  if (stated.url ? !isSameName : other.server !== placement.primary.server) return false;
  const isInOwnDatabase = !stated.url && !stated.database && placement.database === own.database;
  if (isInOwnDatabase && other.database !== own.database) return false;
  // Default names start with the data source's, so two names meet only where a record says so.
  if (placement.isolation !== 'row') return isSameName;
  const isSameSchema = isSameName && stated.schema ? true : other.schema === own.schema;
  return (isSameName || isInOwnDatabase) && isSameSchema;
}
