// Finds placements that this service shares with another, though no record asks for that. A drop in
// either would delete the other's tables, and both would keep their migrations in one table.

import type { Pinned } from '../../sources/named-data-source';
import { statedPlacement } from '../../tenants/unfinished-moves';
import {
  describeSource,
  type ServiceDescription,
  type SourceDescription,
} from '../service-directory';
import type { Examination } from './examination';

interface Sharing {
  readonly source: string;
  readonly service: string;
  readonly isRows: boolean;
  readonly tenantIds: Set<string>;
}

/** Whether another service's data source leads a tenant to this placement. */
function leadsTo(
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
  return (
    (isSameName || isInOwnDatabase) &&
    isSameSchema &&
    other.tables.some((table) => own.tables.includes(table))
  );
}

export class SharedPlacements {
  readonly #found = new Map<string, Sharing>();
  readonly #own = new Map<string, SourceDescription>();

  constructor(private readonly others: ServiceDescription[]) {}

  /** Compares a placement with what the other services have described. */
  compare(pinned: Pinned): void {
    const { source } = pinned;
    const own = this.#own.get(source.name) ?? describeSource(source);
    this.#own.set(source.name, own);
    for (const { name, sources } of this.others)
      if (sources.some((other) => leadsTo(pinned, own, other))) this.#add(pinned, name);
  }

  /** A placement has another service's marker, which also finds one that has not described itself. */
  madeBy(pinned: Pinned, service: string): void {
    const { source, snapshot } = pinned;
    const { database, schema } = snapshot ? statedPlacement(snapshot.record, source.name) : {};
    if (!database && !schema) this.#add(pinned, service);
  }

  report(examination: Examination): void {
    for (const { source, service, isRows, tenantIds } of this.#found.values()) {
      const [first = null] = tenantIds;
      const whose = tenantIds.size > 1 ? ` for ${tenantIds.size} tenants, such as "${first}"` : '';
      const fix = isRows
        ? 'Both have row tenants in the same tables. Give each service a database or schema of its own'
        : "A drop in one deletes the other's tables too. Give each service's data source a name of its own, or another database";
      const subject = { dataSource: source, tenantId: tenantIds.size > 1 ? null : first };
      examination.note(
        'services',
        subject,
        'warning',
        `The service "${service}" has the same placement${whose}. ${fix}.`,
      );
    }
    if (this.#found.size === 0 && this.others.length > 0)
      examination.note('services', { dataSource: null, tenantId: null }, 'ok');
  }

  #add({ source, placement, snapshot }: Pinned, service: string): void {
    const isRows = placement.isolation === 'row';
    const key = JSON.stringify([source.name, service, isRows]);
    const sharing = this.#found.get(key) ?? {
      source: source.name,
      service,
      isRows,
      tenantIds: new Set<string>(),
    };
    if (snapshot) sharing.tenantIds.add(snapshot.tenant.id);
    this.#found.set(key, sharing);
  }
}
