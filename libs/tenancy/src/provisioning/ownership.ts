// The one check of whose a placement is: which tenant's, which creation's and which service's. Whatever
// drops, moves, exports or measures a tenant's data asks it first.

import { DEFAULT_SOURCE } from '../context/context';
import type { Sql } from '../engines/administration';
import { TenancyError } from '../errors';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { isNewTo, type TenantSnapshot } from '../tenants/tenant-snapshot';
import { unfinishedMoves } from '../tenants/unfinished-moves';
import { unlessMissing } from './admin-session';
import { describeSource, leadsTo, type ServiceDescription } from './other-services';
import type { Marker } from '../engines/marker';
import { markerOf, servicesIn } from './placement-marker';
import { readRowMarkers } from './row-markers';
import { withTransferSession } from './transfer-sessions';

export type Action = 'dropped' | 'moved' | 'exported' | 'measured';

/** Resolves to nothing if the services have no fleet tables to describe themselves in. */
export type OtherServices = () => Promise<ServiceDescription[] | undefined>;

/** Another service's tables in a tenant's placement. */
interface Share {
  readonly service: string;
  readonly tables: string[];
}

const LISTED_TABLES = 5;

/** Whose a marked placement is, unless it is that of the pinned tenant. */
export function strangerIn(marker: Marker, { snapshot }: Pinned): string | undefined {
  const { key: own, record } = snapshot as TenantSnapshot;
  const { provisioning } = record;
  // An adoption by an earlier release has left the marker as it was.
  if (provisioning?.adopt && !marker.adopter) return undefined;
  const { tenant, key } = marker.adopter ?? marker;
  if (tenant !== own) return `the tenant "${tenant}"`;
  // A list's records have no creation to compare.
  if (!provisioning || key === provisioning.key) return undefined;
  const isOfMove = unfinishedMoves(record).some(({ id }) => id === key);
  return isOfMove ? undefined : 'an earlier tenant with this id';
}

export class Ownership {
  constructor(
    private readonly service: string,
    private readonly sources: () => NamedDataSource[],
    private readonly otherServices: OtherServices,
  ) {}

  /**
   * Throws `TENANT_INVALID` unless all that the action would touch is this tenant's and this service's.
   * @param known The other services, if the caller has read them.
   */
  async require(pinned: Pinned, action: Action, known?: ServiceDescription[]): Promise<void> {
    const snapshot = pinned.snapshot as TenantSnapshot;
    const { id } = snapshot.tenant;
    const refusal = (why: string) =>
      new TenancyError(
        'TENANT_INVALID',
        `The tenant "${id}" cannot be ${action} in the data source "${pinned.source.name}": ${why}.`,
      );
    if (isNewTo(this.service, snapshot)) {
      throw refusal(
        `the service "${this.service}" has not set it up, so any data there is an earlier tenant's. Run "tenancy doctor" for the cause`,
      );
    }
    const marker = await this.#markerOf(pinned);
    const stranger = marker && strangerIn(marker, pinned);
    if (stranger) {
      throw refusal(
        `its placement holds the data of ${stranger}. Correct its record. To take that data over, remove the tenant without dropping it, and create it with { adopt: true }`,
      );
    }
    const others = known ?? (await this.otherServices());
    const [share] = await (action === 'moved' && pinned.placement.isolation === 'row'
      ? this.#besideRows(pinned)
      : this.#sharesIn(pinned, marker, others ?? []));
    if (share) {
      throw refusal(
        `the service "${share.service}" has the same placement, with the tables ${share.tables.slice(0, LISTED_TABLES).join(', ')}. Give each service a data source name and a placement of its own, or take those tables out of this one first`,
      );
    }
    const follower = action === 'moved' && this.#strandedByMove(pinned, others);
    if (follower) throw refusal(follower);
  }

  /**
   * Whether this service may delete a placement of a tenant that another has dropped. Of services that
   * share one, the last does.
   * @param holders The services that have yet to delete their part.
   */
  async mayFollowDrop(pinned: Pinned, holders: readonly string[]): Promise<boolean> {
    const marker = await this.#markerOf(pinned);
    if (marker && strangerIn(marker, pinned)) return false;
    const shares = await this.#sharesIn(pinned, marker, (await this.otherServices()) ?? []);
    return !shares.some(({ service }) => holders.includes(service));
  }

  /**
   * The tables near a row tenant's that only other services or data sources map, in lower case. Those of
   * a data source have their PostgreSQL schema. They are left alone.
   */
  async tablesOfOthers(pinned: Pinned, sql: Sql): Promise<Set<string>> {
    if (pinned.placement.isolation !== 'row') return new Set();
    const ofServices = (await this.#rowsOfOthers(pinned, sql)).flatMap(({ tables }) => tables);
    const ofSources = this.sources()
      .filter((source) => source !== pinned.source)
      .flatMap(({ dataSource }) => dataSource.entityMetadatas)
      .map(({ schema = 'public', tableName }) => `${schema}.${tableName}`.toLowerCase());
    return new Set([...ofServices, ...ofSources]);
  }

  async #rowsOfOthers(pinned: Pinned, sql: Sql): Promise<Share[]> {
    const own = describeSource(pinned.source);
    const markers = await readRowMarkers(pinned, sql);
    const once = markers.find(({ service }) => service === this.service)?.tables ?? [];
    const mine = new Set([...this.#ownTables(), ...once]);
    const described = ((await this.otherServices()) ?? []).flatMap(({ name, sources }) =>
      sources
        .filter((other) => leadsTo(pinned, own, other))
        .map(({ tables }) => ({ service: name, tables: tables.map((each) => each.toLowerCase()) })),
    );
    // A marker that has one of this service's tables is from the same app, under another name.
    const marked = markers.filter(({ tables }) => !tables.some((table) => mine.has(table)));
    return [...marked, ...described].map(({ service, tables }) => ({
      service,
      tables: tables.filter((table) => !mine.has(table)),
    }));
  }

  /** The services that have tables beside a row tenant's, which a move's fence would close too. */
  async #besideRows(pinned: Pinned): Promise<Share[]> {
    const shares = await unlessMissing(pinned, () =>
      withTransferSession(pinned, async (session) => {
        const claimed = await this.#rowsOfOthers(pinned, session.reader.sql);
        if (claimed.every(({ tables }) => tables.length === 0)) return [];
        const present = (await session.inventory()).tables.map(({ name }) => name.toLowerCase());
        return claimed.flatMap(({ service, tables }) => {
          const there = tables.filter((table) => present.includes(table));
          return there.length > 0 ? { service, tables: there } : [];
        });
      }),
    );
    return shares ?? [];
  }

  async #markerOf(pinned: Pinned): Promise<Marker | undefined> {
    return pinned.placement.isolation === 'row' ? undefined : markerOf(pinned);
  }

  /** The names of this service's tables, in lower case. */
  #ownTables(): Set<string> {
    const entities = this.sources().flatMap(({ dataSource }) => dataSource.entityMetadatas);
    return new Set(entities.map(({ tableName }) => tableName.toLowerCase()));
  }

  /** The other services that the marker or the directory puts in a schema or database, if they have tables of their own. */
  async #sharesIn(
    pinned: Pinned,
    marker: Marker | undefined,
    others: ServiceDescription[],
  ): Promise<Share[]> {
    const { source, placement } = pinned;
    if (placement.isolation === 'row') return [];
    const own = describeSource(source);
    const marked = (marker ? servicesIn(marker) : []).filter((name) => name !== this.service);
    // Where a service has named no table, any that this one does not map may be its.
    const claims = new Map(marked.map((name) => [name, [] as string[]]));
    for (const { name, sources } of others) {
      const here = marked.includes(name)
        ? sources
        : sources.filter((other) => leadsTo(pinned, own, other));
      const tables = here.flatMap((each) => each.tables.map((table) => table.toLowerCase()));
      if (here.length > 0) claims.set(name, tables);
    }
    const mine = this.#ownTables();
    // Services with the same entities, such as a web process and its worker, have one set of data.
    for (const [name, tables] of claims)
      if (tables.length > 0 && tables.every((table) => mine.has(table))) claims.delete(name);
    if (claims.size === 0 || !source.engine.departures) return [];

    const inventory = await unlessMissing(pinned, () =>
      withTransferSession(pinned, (session) => session.inventory()),
    );
    const foreign = (inventory?.tables ?? [])
      .map(({ name }) => name)
      .filter((name) => !mine.has(name.toLowerCase()));
    return [...claims].flatMap(([service, named]) => {
      const tables = foreign.filter(
        (name) => named.length === 0 || named.includes(name.toLowerCase()),
      );
      return tables.length > 0 ? { service, tables } : [];
    });
  }

  /** Why a move would cut another service off from its data. The record and the fence are everyone's. */
  #strandedByMove(pinned: Pinned, others: ServiceDescription[] | undefined): string | undefined {
    const { source, snapshot } = pinned;
    const { provisioning } = (snapshot as TenantSnapshot).record;
    const setUp = provisioning && [...provisioning.ready, ...(provisioning.started ?? [])];
    if (!others) {
      const unknown =
        source.name === DEFAULT_SOURCE && setUp?.find((name) => name !== this.service);
      return unknown
        ? `the service "${unknown}" has set it up too, and any data source named "default" there would be pointed at an empty placement. Set fleetDataSource in all services, so that they can tell, or give this data source a name of its own`
        : undefined;
    }
    const [own, mine] = [describeSource(source), this.#ownTables()];
    for (const { name, sources } of others.filter(({ name }) => setUp?.includes(name) ?? true)) {
      for (const other of sources) {
        const hasSameData =
          (['server', 'database', 'schema'] as const).every((key) => other[key] === own[key]) &&
          leadsTo(pinned, own, other) &&
          other.tables.every((table) => mine.has(table.toLowerCase()));
        if (other.name === source.name && !hasSameData)
          return `the service "${name}" has a data source of that name too, which the move would point at an empty placement. Give each service's data source a name of its own`;
        if (other.name !== source.name && leadsTo(pinned, own, other))
          return `the service "${name}" has rows of it in the same place, which the move would close. Give each service a database or schema of its own`;
      }
    }
    return undefined;
  }
}
