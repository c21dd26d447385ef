// Checks the result of migrations against the other tenants'. A placement that differs notes what it
// owes in its record, so the failure lasts, and any one placement tells what all should have.

import { LRUCache } from 'lru-cache';
import { outsideContext } from '../context/context';
import { withDeadline } from '../deadline';
import { TenancyError } from '../errors';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { type PinnedAdminSession, unlessMissing, withAdminSession } from './admin-session';
import { isChecked } from './checked-run';
import { Comparison, readingOf, type Verdict } from './drift';
import { type Change, type Reading, readRecord, writeRecord } from './run-record';

/** How many other placements are asked, for how long, and for how long their answer is used. */
const PEERS = 3;
const PEER_WAIT_MS = 2_000;
const SEARCH_MS = 5_000;
const ANSWER_LIFETIME_MS = 60_000;

function applies(source: NamedDataSource): boolean {
  return isChecked(source) && source.dataSource.migrations.length > 0;
}

/** The lock keeps another instance's half-done migration out of the reading. */
export function readLocked(pinned: Pinned): Promise<Reading | undefined> {
  if (!applies(pinned.source)) return Promise.resolve(undefined);
  return withAdminSession(pinned, { exclusive: true }, readingOf);
}

export function driftError({ source }: Pinned, problem: string): TenancyError {
  return new TenancyError(
    'TENANT_INVALID',
    `The tenant's tables in the data source "${source.name}" are not as its migrations should leave them. ${problem}`,
  );
}

/** Judges a placement, and brings its record up to date with that. */
export async function settle(
  comparison: Comparison,
  pinned: Pinned,
  reading: Reading,
): Promise<Verdict> {
  const verdict = comparison.judge(pinned, reading);
  const { record } = reading;
  const owed = verdict.owed.length > 0 ? verdict.owed : undefined;
  const isUnfit = verdict.isNew || undefined;
  const idsOf = (changes: Change[] = []) =>
    changes
      .map(({ id }) => id)
      .sort()
      .join();
  if (record && (idsOf(owed) !== idsOf(record.owed) || isUnfit !== record.isUnfit)) {
    await withAdminSession(pinned, { exclusive: true }, async (admin) => {
      const latest = await readRecord(admin);
      if (latest.at === record.at) await writeRecord(admin, { ...latest, owed, isUnfit });
    });
  }
  return verdict;
}

/** Adds a few placements that are not among `known`. One that does not answer is left out. */
export async function askPeers(
  comparison: Comparison,
  source: NamedDataSource,
  known: Iterable<Pinned>,
): Promise<void> {
  const seen = new Set([...known].map(({ placement }) => placement.id));
  const end = Date.now() + SEARCH_MS;
  let found = 0;
  for await (const snapshot of source.shared.tenants.all()) {
    if (found === PEERS || Date.now() > end) return;
    const read = async () => {
      if (seen.size === seen.add(source.checkPlacement(snapshot).id).size) return undefined;
      const peer = source.pinTo(source.placements.of(snapshot), snapshot);
      return unlessMissing(peer, () => withAdminSession(peer, {}, readingOf));
    };
    const answer = outsideContext(read).catch(() => undefined);
    const reading = await withDeadline(answer, PEER_WAIT_MS, () => undefined);
    if (!reading) continue;
    comparison.add(reading);
    found++;
  }
}

/** Checks placements one at a time: at first use, and for a new tenant. */
export class DriftCheck {
  readonly #bySource = new LRUCache<NamedDataSource, Promise<Comparison>>({
    max: 100,
    ttl: ANSWER_LIFETIME_MS,
  });

  /** Throws if the placement's last migrations have not done there what they did elsewhere. */
  async require(pinned: Pinned, known?: Reading): Promise<void> {
    const reading = known ?? (await readLocked(pinned));
    if (!reading) return;
    const comparison = await this.#comparisonFor(pinned);
    const { problem, isNew } = await settle(comparison, pinned, comparison.add(reading));
    if (isNew) throw driftError(pinned, problem);
  }

  /** Like `require`, if the last check has failed. The admin role may be out of reach on purpose. */
  async requireSettled(pinned: Pinned): Promise<void> {
    if (!applies(pinned.source)) return;
    const isUnfit = async (admin: PinnedAdminSession) => (await readRecord(admin)).isUnfit;
    if (await withAdminSession(pinned, {}, isUnfit).catch(() => undefined))
      await this.require(pinned);
  }

  forget(source: NamedDataSource): void {
    this.#bySource.delete(source);
  }

  #comparisonFor(pinned: Pinned): Promise<Comparison> {
    const { source } = pinned;
    const known = this.#bySource.get(source);
    if (known) return known;
    const comparison = new Comparison(source);
    const asked = askPeers(comparison, source, [pinned]).then(() => comparison);
    this.#bySource.set(source, asked);
    asked.catch(() => this.forget(source));
    return asked;
  }
}
