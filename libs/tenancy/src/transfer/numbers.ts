// Carries sequences and counters to a new placement, so that no number is given twice. In a tenant's
// own placement they go on where they were. Those that row tenants share only ever go forward.
import type { Sequence } from '../engines/inventory';
import { keptName } from '../engines/library-objects';
import { nameOf, type Table } from '../engines/transfer/tables';
import type { SequenceValues } from '../engines/transfer/transfer-engine';
import { refusal, type TenantData } from '../provisioning/tenant-data';
import type { OpenSession } from '../provisioning/transfer-sessions';
import { isShared, type Route } from './route';

/** The numbers that are left out for those that the old placement may still give. */
const [RESERVE, MARGIN] = [100_000n, 1_000n];
const INTEGER = /^(?:(?:tiny|small|medium|big)?int|integer)\b/;

/** How many steps a value is ahead of another. */
const stepsBetween = ({ step }: Sequence, from: bigint, to: bigint) => (to - from) / BigInt(step);
const endOf = ({ step, min, max }: Sequence) => BigInt(BigInt(step) < 0n ? min : max);

/** A value some steps on, or fewer if the sequence has little room. */
function ahead(sequence: Sequence, value: bigint, steps: bigint): bigint {
  const room = stepsBetween(sequence, value, endOf(sequence)) / 100n;
  return value + (room < 0n ? 0n : room < steps ? room : steps) * BigInt(sequence.step);
}

/** Whether going to a value leaves a sequence half of the numbers that it has left. */
function leavesRoom(sequence: Sequence, current: bigint, value: bigint): boolean {
  const [taken, left] = [value, endOf(sequence)].map((to) => stepsBetween(sequence, current, to));
  return sequence.cycle || 2n * (taken ?? 0n) <= (left ?? 0n);
}

export function requireRoom(sequence: Sequence, current: bigint, value: bigint): void {
  if (leavesRoom(sequence, current, value)) return;
  throw refusal(
    `The sequence "${sequence.name}" would go on from ${value}, which leaves too few numbers for the row tenants that share it. Give this tenant a schema or a database.`,
  );
}

/** The column whose keys a sequence must stay ahead of. */
export function keyColumnOf({ ownedBy, step, cycle }: Sequence, tables: readonly Table[]) {
  const table = tables.find((each) => nameOf(each) === ownedBy?.table);
  const column = table?.columns.find(({ name }) => name === ownedBy?.column);
  return table && column && INTEGER.test(column.type) && BigInt(step) > 0n && !cycle
    ? { table, column }
    : undefined;
}

async function highestKeys(
  { reader }: OpenSession,
  { sequences, own }: TenantData,
): Promise<SequenceValues> {
  const keyed = sequences.flatMap((each) => {
    const found = keyColumnOf(each, own);
    return found
      ? {
          name: each.name,
          query: `SELECT max(${reader.stored(found.column)}) ${reader.from(found.table)}`,
        }
      : [];
  });
  const found = await reader.values(keyed.map(({ query }) => query));
  return new Map(
    keyed.flatMap(({ name }, at) => (found[at] ? [[name, BigInt(found[at])] as const] : [])),
  );
}

/**
 * The last numbers, or the highest keys where those are ahead. One key at the end of its range does not
 * use a tenant's own sequence up. Throws if a shared one would be left with too little room.
 */
export async function pastKeys(
  target: OpenSession,
  sequences: readonly Sequence[],
  last: SequenceValues,
  keys: SequenceValues,
) {
  const current = await target.sequences.read(sequences);
  const values: SequenceValues = new Map();
  for (const sequence of sequences) {
    const { name } = sequence;
    const [now = 0n, key] = [current.get(name), keys.get(name)];
    const given = last.get(name) ?? now;
    const counts =
      key !== undefined && key > given && (isShared(target) || leavesRoom(sequence, given, key));
    values.set(name, counts ? key : given);
    if (isShared(target)) requireRoom(sequence, now, counts ? key : given);
  }
  return values;
}

export async function checkRoom({ source, target, old, next }: Route): Promise<void> {
  if (isShared(target))
    await pastKeys(
      target,
      next.sequences,
      await source.sequences.read(old.sequences),
      await highestKeys(source, old),
    );
}

/** Makes the sequences that a tenant's own placement lacks or has otherwise. Resolves to all that it has. */
export async function defineSequences(
  target: OpenSession,
  present: readonly Sequence[],
  wanted: readonly Sequence[],
) {
  const all = new Map(present.map((each) => [each.name, each]));
  for (const { name, relation, ownedBy, start, step, min, max, cycle } of isShared(target)
    ? []
    : wanted) {
    const found = all.get(name);
    const sequence = { name, relation, ownedBy, ...found, start, step, min, max, cycle };
    const isSame =
      found &&
      [found.step, found.min, found.max, found.cycle].join() === [step, min, max, cycle].join();
    if (isSame || !sequence.relation || (ownedBy && !found)) continue;
    await target.sequences.define(sequence);
    all.set(name, sequence);
  }
  return [...all.values()];
}

export function setSequences(
  target: OpenSession,
  sequences: readonly Sequence[],
  values: SequenceValues,
) {
  return isShared(target)
    ? target.sequences.advance(sequences, values)
    : target.sequences.restart(sequences, values);
}

/** The sequences of one move. */
export class Numbers {
  #sequences: readonly Sequence[] = [];
  /** The highest keys that were ahead of their sequences. */
  #floor: SequenceValues = new Map();
  /** What the old placement had at the last look, and what the new one was given. */
  #seen: SequenceValues = new Map();
  #set: SequenceValues = new Map();

  constructor(private readonly route: Route) {}

  /** Call it before any row is copied. */
  async start(): Promise<void> {
    const { source, target, old, next } = this.route;
    const all = await defineSequences(target, next.sequences, old.sequences);
    this.#sequences = all.filter(({ name }) => old.sequences.some((each) => each.name === name));
    this.#seen = await source.sequences.read(old.sequences);
    const values = await pastKeys(
      target,
      this.#sequences,
      this.#seen,
      await highestKeys(source, old),
    );
    this.#floor = new Map([...values].filter(([name, value]) => value !== this.#seen.get(name)));
    // Other row tenants must not take the keys that this one takes in its old placement meanwhile.
    await this.#give(this.#seen, () => (isShared(target) ? RESERVE : 0n));
  }

  /** Brings the new placement up to date, so that little is left for the pause. */
  async catchUp(): Promise<void> {
    const { source } = this.route;
    // Other row tenants keep a counter busy through the pause, and each change of one takes time.
    await this.#follow((sequence, hasMoved) =>
      hasMoved && isShared(source) && !sequence.relation ? MARGIN : 0n,
    );
  }

  /** What the pause does not hold gets a reserve, which stays if the mover dies after the fence closes. */
  async pause(): Promise<void> {
    const { source, target } = this.route;
    await this.#follow((sequence) =>
      source.fence.holds(sequence) ? 0n : isShared(target) ? MARGIN : RESERVE,
    );
  }

  /** Takes the reserve back once the fence is closed, unless the tenant has begun to use its sequence. */
  async finish(): Promise<void> {
    const { source, target, old } = this.route;
    const loose = old.sequences.filter((each) => !source.fence.holds(each));
    if (loose.length === 0) return;
    const kept = loose.map((each) =>
      each.relation && !isShared(source)
        ? { ...each, relation: { name: keptName(each.relation.name) } }
        : each,
    );
    const [last, now] = await Promise.all([
      source.sequences.read(kept),
      target.sequences.read(this.#sequences),
    ]);
    for (const name of last.keys())
      if (!isShared(target) && now.get(name) !== this.#set.get(name)) last.delete(name);
    // A statement that has passed the fence may be about to take a number.
    await this.#give(last, ({ name }) => (last.get(name) === this.#seen.get(name) ? 0n : MARGIN));
  }

  async #follow(room: (sequence: Sequence, hasMoved: boolean) => bigint): Promise<void> {
    const before = this.#seen;
    const last = (this.#seen = await this.route.source.sequences.read(this.route.old.sequences));
    await this.#give(last, (sequence) =>
      room(sequence, last.get(sequence.name) !== before.get(sequence.name)),
    );
  }

  async #give(last: SequenceValues, room: (sequence: Sequence) => bigint): Promise<void> {
    const changed: SequenceValues = new Map();
    // The tenant adds no row to these, and migrations may count on their next keys.
    const common = this.route.next.common.map(nameOf);
    for (const sequence of this.#sequences) {
      const [given, floor] = [last.get(sequence.name), this.#floor.get(sequence.name)];
      if (given === undefined) continue;
      const value = ahead(
        sequence,
        floor !== undefined && floor > given ? floor : given,
        common.includes(sequence.ownedBy?.table ?? '') ? 0n : room(sequence),
      );
      if (value !== this.#set.get(sequence.name)) changed.set(sequence.name, value);
    }
    await setSequences(this.route.target, this.#sequences, changed);
    this.#set = new Map([...this.#set, ...changed]);
  }
}
