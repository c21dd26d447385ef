// One Kafka partition's progress while some tenants' messages are held. The consumer reads on for
// the others, and later goes back for the held ones, so each tenant's order is kept.
// Invariant: every message before `next` is done, but for a held tenant's from its own offset on.

const PREFIX = 'tenancy:v1:';
/** A broker keeps 4,096 bytes of metadata with an offset, by default. */
const MAX_HELD = 40;

interface Held {
  /** The first offset at which this tenant may have a message that is not done. */
  from: bigint;
  /** Its messages are being read again. Otherwise they are passed over. */
  due: boolean;
}

function lowest(offsets: bigint[]): bigint | undefined {
  return offsets.reduce<bigint | undefined>(
    (a, b) => (a !== undefined && a < b ? a : b),
    undefined,
  );
}

/** Without the metadata, messages are handled again from the committed offset, and none is lost. */
function parse(metadata?: string | null): { next: bigint; held: [string, bigint][] } | undefined {
  if (!metadata?.startsWith(PREFIX)) return undefined;
  try {
    const stored = JSON.parse(metadata.slice(PREFIX.length)) as {
      next: string;
      held: [string, string][];
    };
    return {
      next: BigInt(stored.next),
      held: stored.held.map(([tenant, from]) => [tenant, BigInt(from)]),
    };
  } catch {
    return undefined;
  }
}

export class PartitionProgress {
  #next = 0n;
  readonly #held = new Map<string, Held>();

  /** @param metadata What was committed with the partition's offset. */
  constructor(metadata?: string | null) {
    const stored = parse(metadata);
    this.#next = stored?.next ?? 0n;
    for (const [tenant, from] of stored?.held ?? []) this.#held.set(tenant, { from, due: true });
  }

  /** What to commit while any tenant is held. A reader that ignores the metadata loses nothing. */
  get checkpoint(): { offset: string; metadata: string } | undefined {
    const offset = lowest([...this.#held.values()].map(({ from }) => from));
    if (offset === undefined) return undefined;
    const held = [...this.#held].map(([tenant, { from }]) => [tenant, String(from)]);
    const metadata = PREFIX + JSON.stringify({ next: String(this.#next), held });
    return { offset: String(offset), metadata };
  }

  /** The first offset that must be read, if any tenant is held. */
  get resumeAt(): bigint | undefined {
    if (this.#held.size === 0) return undefined;
    const due = [...this.#held.values()].filter((held) => held.due);
    return lowest(due.map(({ from }) => from)) ?? this.#next;
  }

  /** @param tenantOf Gives nothing for a request, which is never held. */
  isDue(offset: bigint, tenantOf: () => string | undefined): boolean {
    if (this.#held.size === 0) return true;
    const tenant = tenantOf();
    const held = tenant === undefined ? undefined : this.#held.get(tenant);
    return held ? held.due && offset >= held.from : offset >= this.#next;
  }

  /** Notes that a message was handled, held or passed over. */
  pass(offset: bigint): void {
    if (this.#held.size === 0 || offset >= this.#next) this.#next = offset + 1n;
    for (const [tenant, held] of this.#held) {
      if (held.due && offset >= held.from) held.from = offset + 1n;
      if (held.from >= this.#next) this.#held.delete(tenant);
    }
  }

  /** Returns false if too many tenants are held already. */
  hold(tenant: string, offset: bigint): boolean {
    if (this.#held.size >= MAX_HELD && !this.#held.has(tenant)) return false;
    if (this.#held.size === 0) this.#next = offset;
    this.#held.set(tenant, { from: offset, due: false });
    return true;
  }

  /**
   * Makes a held tenant's messages due. Returns whether retention has deleted some.
   * @param oldest The first offset that the broker still has.
   */
  release(tenant: string, oldest: bigint): boolean {
    const held = this.#held.get(tenant);
    if (!held) return false;
    const wereDeleted = held.from < oldest;
    Object.assign(held, { due: true, from: wereDeleted ? oldest : held.from });
    if (held.from >= this.#next) this.#held.delete(tenant);
    return wereDeleted;
  }

  /** The app has moved the consumer: all from there on is read anew. */
  seek(offset: bigint): void {
    for (const [tenant, { from, due }] of this.#held)
      if (due || from >= offset) this.#held.delete(tenant);
    this.#next = offset;
  }
}
