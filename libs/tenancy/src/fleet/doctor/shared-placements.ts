// Finds placements that this service shares with another, though no record asks for that. Both would
// keep their migrations in one table.

import {
  describeSource,
  leadsTo,
  type ServiceDescription,
  type SourceDescription,
} from '../../provisioning/other-services';
import type { Pinned } from '../../sources/named-data-source';
import type { Examination } from './examination';

interface Sharing {
  readonly source: string;
  readonly service: string;
  readonly isRows: boolean;
  readonly tenantIds: Set<string>;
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
    const meets = (other: SourceDescription) =>
      leadsTo(pinned, own, other) &&
      (pinned.placement.isolation !== 'row' ||
        other.tables.some((table) => own.tables.includes(table)));
    for (const { name, sources } of this.others) if (sources.some(meets)) this.#add(pinned, name);
  }

  report(examination: Examination): void {
    for (const { source, service, isRows, tenantIds } of this.#found.values()) {
      const [first = null] = tenantIds;
      const whose = tenantIds.size > 1 ? ` for ${tenantIds.size} tenants, such as "${first}"` : '';
      const fix = isRows
        ? 'Both have row tenants in the same tables. Give each service a database or schema of its own'
        : "Give each service's data source a name of its own, or another database";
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
