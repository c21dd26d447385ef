// Compares the placements of one data source that are at this release's migrations. What a
// migration has made or removed in one is expected of all, so a majority that lacks a key is wrong.

import { digest } from '../engines/digest';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import type { PinnedAdminSession } from './admin-session';
import { digestOfMigrations } from './checked-run';
import { type Change, changesIn, holds, type Reading, readRecord } from './run-record';
import { migrationNames, migrationStateIn } from './schema-changes';
import { describePart, idOf, type Part, readShape, type Shape, SHARED_COPY } from './shape';
import { sharedCopyProblem } from './shared-copies';

const LISTED = 10;

export interface Verdict {
  /** Sentences on how the placement differs. Empty if it does not. */
  readonly problem: string;
  /** Its own last migrations should have made the difference good, so it is not fit to serve. */
  readonly isNew: boolean;
  readonly owed: Change[];
}

/** Resolves to nothing if the placement is behind or ahead of this release. */
export async function readingOf(admin: PinnedAdminSession): Promise<Reading | undefined> {
  const { dataSource, options } = admin.pinned.source;
  const { pending, last, isAhead } = await migrationStateIn(admin, {});
  if (pending.length > 0 || isAhead) return undefined;
  // `synchronize` removes what a migration has made and no entity has.
  const record = last === undefined || options.synchronize ? {} : await readRecord(admin);
  const isCurrent = record.at === digestOfMigrations(migrationNames(dataSource.migrations));
  return { shape: await readShape(admin), record: isCurrent ? record : undefined };
}

export function listParts(parts: readonly Part[]): string {
  const more = parts.length > LISTED ? ` and ${parts.length - LISTED} more` : '';
  return parts.slice(0, LISTED).map(describePart).join(', ') + more;
}

const keyOf = ({ id, isRemoved }: Change) => (isRemoved ? `-${id}` : id);
const isSibling = (one: Part, other: Part) =>
  one.type !== undefined && one.kind === other.kind && one.table === other.table;

export class Comparison {
  readonly #expected = new Map<string, Change>();
  /** For each change that a placement has recorded, whether it still holds in any such. */
  readonly #lasts = new Map<string, boolean>();
  /** Most placements are alike, so each shape is kept once. */
  readonly #shapes = new Map<string, Shape>();
  readonly #allowed: RegExp[];

  constructor(private readonly source: NamedDataSource) {
    const literal = (text: string) => text.replace(/\W/g, '\\$&');
    this.#allowed = (source.options.allowedDrift ?? []).map(
      (name) => new RegExp(`^${name.split('*').map(literal).join('.*')}$`),
    );
  }

  /** Learns what migrations have done in a placement. Returns the reading to keep. */
  add({ shape, record }: Reading): Reading {
    const recorded = changesIn(record ?? {});
    for (const change of recorded)
      if (!this.#lasts.get(keyOf(change))) this.#lasts.set(keyOf(change), holds(change, shape));
    const own = recorded.filter((change) => holds(change, shape));
    for (const change of [...own, ...(record?.owed ?? [])]) {
      const known = this.#expected.get(change.id);
      // Of a part that one placement has kept and another has lost, the later change counts.
      const wins =
        !known || change.since > known.since || (change.since === known.since && change.isRemoved);
      if (wins && change.kind !== SHARED_COPY) this.#expected.set(change.id, change);
    }
    const key = digest([...shape.keys()].sort());
    if (!this.#shapes.has(key)) this.#shapes.set(key, shape);
    return { shape: this.#shapes.get(key) as Shape, record };
  }

  /** Whether a part is asked of a placement at all. A missing table's parts are not. */
  appliesTo(part: Part, { placement }: Pinned, shape: Shape): boolean {
    const { name, table, isElsewhere } = part;
    const names = table ? [name, table, `${table}.${name}`] : [name];
    if (this.#allowed.some((pattern) => names.some((each) => pattern.test(each)))) return false;
    if (isElsewhere && placement.isolation !== 'database') return false;
    return !table || shape.has(idOf('table', undefined, table));
  }

  isExpected({ id }: Part): boolean {
    return this.#expected.has(id);
  }

  judge(pinned: Pinned, { shape, record }: Reading): Verdict {
    const owed = [...this.#expected.values()].filter(
      (change) =>
        !holds(change, shape) &&
        this.#lasts.get(keyOf(change)) !== false &&
        this.appliesTo(shape.get(change.id) ?? change, pinned, shape),
    );
    const copies = [...shape.values()].filter(({ kind }) => kind === SHARED_COPY);
    if (owed.length + copies.length === 0) return { problem: '', isNew: false, owed };

    const own = new Map(changesIn(record ?? {}).map((change) => [change.id, change]));
    const isRecent = (change?: Change) => (change?.since ?? -1) >= (record?.since ?? Infinity);
    // A change that took effect here was undone by hand.
    const tookEffect = ({ id, isRemoved }: Change) =>
      own.has(id) && own.get(id)?.isRemoved === isRemoved;
    // A key that was made by hand may have the definition of one that a migration has dropped.
    const isTwin = ({ id, name }: Change) => (shape.get(id)?.name ?? name) !== name;
    // A column or an enum that was altered by hand comes out of a migration with another type.
    const isAltered = (change: Change) =>
      [...shape.values()].some((part) => isSibling(part, change) && part.name === change.name) &&
      [...own.values()].some((each) => isSibling(each, change) && !holds(each, shape));
    const isMissed = (change: Change) =>
      isRecent(change) && ![tookEffect, isTwin, isAltered].some((isByHand) => isByHand(change));
    const lacking = owed.filter(({ isRemoved }) => !isRemoved);
    const kept = owed.flatMap(({ id }) => shape.get(id) ?? []);
    const sentences = [
      lacking.length > 0 &&
        `It lacks ${listParts(lacking)}, which the same migrations have made for another tenant.`,
      kept.length > 0 &&
        `It still has ${listParts(kept)}, which the same migrations have removed for another tenant.`,
      owed.length > 0 &&
        "A migration that looks a name up in the catalog must ask for its own schema only. Make the change in a new migration, or list the name in the data source's allowedDrift.",
      ...copies.map(({ name }) => sharedCopyProblem(this.source, name)),
    ];
    return {
      problem: sentences.filter(Boolean).join(' '),
      isNew: owed.some(isMissed) || copies.some(({ id }) => isRecent(own.get(id))),
      owed,
    };
  }
}
