// How a tenant's record shows a move that has not finished, or has kept old data. The placement that is
// not in use is one more entry of `dataSources`, so every store keeps it and encrypts its passwords.

import type { TenantPlacement, TenantRecord } from './tenant';

export interface UnfinishedMove {
  readonly id: string;
  /** The data source's name. */
  readonly source: string;
  /** The tenant is served from the new placement already. */
  readonly switched: boolean;
  /** The new placement until the switch, and the old one after it. */
  readonly other: TenantPlacement;
}

/** An old placement that a finished move has left the tenant's data in. */
export type KeptPlacement = Omit<UnfinishedMove, 'switched'>;

const ENTRY = /^(.+):(to|from|kept):([0-9a-f]{16})$/;

function entryOf({ source, switched, id }: UnfinishedMove): string {
  return `${source}:${switched ? 'from' : 'to'}:${id}`;
}

/** Whether a key of `dataSources` stands for a move, and not for a data source. */
export function isMoveEntry(name: string): boolean {
  return ENTRY.test(name);
}

/** Whether a path below `dataSources` leads into a placement that has only old data. */
export function isInKeptEntry(path: string): boolean {
  return /:kept:[0-9a-f]{16}\./.test(path);
}

/** The data source that a key of `dataSources` is about. */
export function sourceOfEntry(name: string): string {
  return ENTRY.exec(name)?.[1] ?? name;
}

function entriesOf({ dataSources = {} }: TenantRecord, areKept: boolean): UnfinishedMove[] {
  return Object.entries(dataSources).flatMap(([name, other]) => {
    const [, source = '', kind, id] = ENTRY.exec(name) ?? [];
    const isWanted = id !== undefined && (kind === 'kept') === areKept;
    return isWanted ? [{ id, source, switched: kind !== 'to', other }] : [];
  });
}

export function unfinishedMoves(record: TenantRecord): UnfinishedMove[] {
  return entriesOf(record, false);
}

export function keptPlacements(record: TenantRecord): KeptPlacement[] {
  return entriesOf(record, true);
}

export function withKept(record: TenantRecord, { id, source, other }: KeptPlacement): TenantRecord {
  return withPlacement(record, `${source}:kept:${id}`, other);
}

/** The move that is copying a tenant's data in one data source. */
export function moveBeforeSwitch(record: TenantRecord, source: string): UnfinishedMove | undefined {
  return unfinishedMoves(record).find((move) => move.source === source && !move.switched);
}

/** Whether a tenant has been switched to a placement whose replicas may still lack its data. */
export function hasJustMoved(record: TenantRecord, source: string): boolean {
  return unfinishedMoves(record).some((move) => move.source === source && move.switched);
}

/** What a record states for one data source. */
export function statedPlacement({ dataSources = {} }: TenantRecord, name: string): TenantPlacement {
  return (Object.hasOwn(dataSources, name) && dataSources[name]) || {};
}

export function withPlacement(
  record: TenantRecord,
  name: string,
  placement: TenantPlacement,
): TenantRecord {
  return { ...record, dataSources: { ...record.dataSources, [name]: placement } };
}

export function withMove(record: TenantRecord, move: UnfinishedMove): TenantRecord {
  return withPlacement(record, entryOf(move), move.other);
}

/** @param isKept It takes out the move's kept placement, and not the move. */
export function withoutMove(record: TenantRecord, id: string, isKept = false): TenantRecord {
  const others = Object.entries(record.dataSources ?? {}).filter(([name]) => {
    const [, , kind, move] = ENTRY.exec(name) ?? [];
    return move !== id || (kind === 'kept') !== isKept;
  });
  return { ...record, dataSources: Object.fromEntries(others) };
}

/** The record after a move's switch. If that has been made, or the move is gone, it is the same. */
export function withSwitch(record: TenantRecord, id: string): TenantRecord {
  const move = unfinishedMoves(record).find((each) => each.id === id && !each.switched);
  if (!move) return record;
  const old = statedPlacement(record, move.source);
  const switched = withPlacement(withoutMove(record, id), move.source, move.other);
  return { ...withMove(switched, { ...move, switched: true, other: old }), updatedAt: new Date() };
}
