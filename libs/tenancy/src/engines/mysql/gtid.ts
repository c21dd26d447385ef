// Compares GTID positions, to tell whether a replica has replayed a write. An empty or unreadable
// position never counts as replayed. Nor does another server's transaction: after a promotion, the
// old primary and the new one may have given the same number to different writes.

const MARIADB_ENTRY = /^(\d{1,10}-\d{1,10})-(\d{1,20})$/;
const INTERVAL = /^(\d{1,19})(?:-(\d{1,19}))?$/;

type Intervals = Map<string, [bigint, bigint][]>;

/** MariaDB: `domain-server-sequence,...`. MySQL: `uuid:1-5:7[:tag:1-3],...`. */
function intervalsOf(position: string): Intervals {
  const origins: Intervals = new Map();
  const add = (origin: string, from: string, to = from): void =>
    void origins.set(origin, [...(origins.get(origin) ?? []), [BigInt(from), BigInt(to)]]);
  for (const entry of position.split(',')) {
    const [, domainAndServer, sequence] = MARIADB_ENTRY.exec(entry) ?? [];
    if (domainAndServer) add(domainAndServer, '0', sequence);
    const [uuid = '', ...parts] = entry.split(':');
    let origin = uuid;
    for (const part of parts) {
      const [, from, to] = INTERVAL.exec(part) ?? [];
      if (from) add(origin, from, to);
      else origin = `${uuid}:${part}`;
    }
  }
  return origins;
}

export function hasReplayed(replayed: string, written: string): boolean {
  const [has, needs] = [intervalsOf(replayed), [...intervalsOf(written)]];
  const covered = (origin: string, [from, to]: [bigint, bigint]) =>
    has.get(origin)?.some(([first, last]) => first <= from && to <= last);
  return (
    needs.length > 0 &&
    needs.every(([origin, intervals]) => intervals.every((interval) => covered(origin, interval)))
  );
}
