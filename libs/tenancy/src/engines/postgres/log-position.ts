// A position in PostgreSQL's log: an LSN, with `@` and the timeline after the first promotion.
// Positions on different timelines are never compared, since the same LSN may hold other writes.

const POSITION = /^([0-9A-F]{1,8})\/([0-9A-F]{1,8})(?:@(\d{1,10}))?$/;

/** SQL for the timeline of a primary. The name of a WAL file starts with it. */
export const timelineAt = (lsn: string): string =>
  `('x' || substr(pg_walfile_name(${lsn}), 1, 8))::bit(32)::bigint`;

// The flush position covers every commit that waited for its flush. The insert position can stay
// ahead of everything that a replica is sent for a while, so it is used only where it must be.
const INSERTED = 'pg_current_wal_insert_lsn()';
const FLUSHED = `CASE current_setting('synchronous_commit') WHEN 'off' THEN ${INSERTED} ELSE pg_current_wal_flush_lsn() END`;

const positionAt = (lsn: string): string =>
  `SELECT (${lsn})::text || coalesce('@' || nullif(${timelineAt('pg_current_wal_flush_lsn()')}, 1), '') AS value`;

export const FLUSHED_POSITION = positionAt(FLUSHED);
export const INSERTED_POSITION = positionAt(INSERTED);
export const REPLAYED_LSN = 'SELECT pg_last_wal_replay_lsn()::text AS value';

export function onTimeline(lsn: string, timeline = 1): string {
  return timeline > 1 ? `${lsn}@${timeline}` : lsn;
}

function parse(position: string): { lsn: bigint; timeline: string } | undefined {
  const [, high, low, timeline = '1'] = POSITION.exec(position) ?? [];
  if (!high || !low) return undefined;
  return { lsn: (BigInt(`0x${high}`) << 32n) + BigInt(`0x${low}`), timeline };
}

export function hasReplayed(replayed: string, written: string): boolean {
  const [has, needs] = [parse(replayed), parse(written)];
  return has !== undefined && has.timeline === needs?.timeline && has.lsn >= needs.lsn;
}
