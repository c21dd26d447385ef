// Tells whose data a new tenant adopts, so that it keeps that one's keys and files, and gets no other's.
// A marker says so for a schema or database. For rows, a note beside them or of the id's last removal does.

import type { Coordination } from '../coordination/coordination';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { NO_CREATION, originOf } from '../tenants/origin';
import type { TenantRecord } from '../tenants/tenant';
import { snapshotOf, type TenantSnapshot } from '../tenants/tenant-snapshot';
import { statedPlacement } from '../tenants/unfinished-moves';
import { unlessMissing, withAdminSession } from './admin-session';
import { hasLeftRows } from './departure';
import type { OriginNotes } from './origin-notes';
import { markerOf, originInMarker } from './placement-marker';
import { hasRows } from './vacancy';

/** The last removal of an id. After a drop it has no origin. */
interface Removal {
  readonly origin?: string;
  /** Where its data has stayed. */
  readonly places: string[];
}

interface ResolvingStore {
  withSecrets?(record: TenantRecord): Promise<TenantRecord>;
}

function placeOf(source: NamedDataSource, snapshot: TenantSnapshot): string {
  const { isolation, primary, database } = source.placements.of(snapshot);
  const schema = statedPlacement(snapshot.record, source.name)?.schema;
  return [source.name, isolation, primary.server, database, schema].join(' ');
}

/** The origin of the data in one placement. Nothing, if it has none or that cannot be told. */
async function originIn(
  pinned: Pinned,
  last: Removal | undefined,
  notes: OriginNotes,
): Promise<string | undefined> {
  const { source, placement } = pinned;
  const snapshot = pinned.snapshot as TenantSnapshot;
  const noted = last?.places.includes(placeOf(source, snapshot)) ? last.origin : undefined;
  if (placement.isolation === 'row') {
    const beside = await notes.read(pinned);
    if (beside.length > 1) return undefined;
    // With neither on record, only a tenant with no creation can have had the id.
    const origin = beside[0] ?? (last ? noted : NO_CREATION);
    const mayBeGone = beside.length > 0 || last !== undefined || (await hasLeftRows(pinned));
    return origin && (!mayBeGone || (await hasRows(pinned).catch(orFenced(pinned))))
      ? origin
      : undefined;
  }
  const hasTables = await unlessMissing(pinned, () =>
    withAdminSession(pinned, {}, (admin) => source.engine.administration.hasTables(admin)),
  );
  if (!hasTables) return undefined;
  const marker = await markerOf(pinned);
  if (marker && (marker.adopter ?? marker).tenant !== snapshot.key) return undefined;
  return (marker && originInMarker(marker)) ?? (last ? noted : NO_CREATION);
}

/** A closed fence with no kept rows behind it is what a drop leaves. */
function orFenced({ source }: Pinned): (error: unknown) => false {
  return (error) => {
    if (source.engine.classify(error) === 'moved') return false;
    throw error;
  };
}

export class Origins {
  constructor(
    private readonly store: object,
    private readonly isolated: () => NamedDataSource[],
    private readonly coordination: Coordination,
    private readonly notes: OriginNotes,
  ) {}

  async noteRemoval(snapshot: TenantSnapshot, drop: boolean): Promise<void> {
    const places = (drop ? [] : this.isolated()).flatMap((source) => {
      try {
        return [placeOf(source, snapshot)];
      } catch {
        // A tenant whose placement is invalid can still be removed.
        return [];
      }
    });
    const removal: Removal = { origin: drop ? undefined : originOf(snapshot), places };
    await this.coordination.stores.state.set('removed', snapshot.key, removal);
  }

  /** The origin of the data that a record would adopt. Nothing, unless it is all one tenant's. */
  async adoptedBy(record: TenantRecord): Promise<string | undefined> {
    const snapshot = snapshotOf(
      (await (this.store as ResolvingStore).withSecrets?.(record)) ?? record,
    );
    const entry = await this.coordination.stores.state.get<Removal>('removed', snapshot.key);
    const sources = this.isolated();
    if (sources.length === 0) return entry ? entry.value.origin : NO_CREATION;
    const found = new Set<string>();
    for (const source of sources) {
      const pinned = source.pinTo(source.checkPlacement(snapshot), snapshot);
      const origin = await originIn(pinned, entry?.value, this.notes);
      if (origin) found.add(origin);
    }
    // A marker knows better than the lack of a note.
    if (found.size > 1) found.delete(NO_CREATION);
    return found.size === 1 ? [...found][0] : undefined;
  }
}
