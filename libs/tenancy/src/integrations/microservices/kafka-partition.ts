// One Kafka partition's progress while some tenants' messages are held. The consumer continues for
// the others and seeks back later, so each tenant's order is kept. Invariant: every message before
// `next` is done, except a held tenant's from its `from` offset on.

const PREFIX = 'tenancy:v1:';
/** Keeps the metadata within the 4,096 bytes that a broker stores with an offset by default. */
const MAX_HELD = 40;

interface Held {
  /** The first offset at which this tenant may have a message that is not done. */
  from: bigint;
  /** Whether its messages are being read again. Until then they are skipped. */
  due: boolean;
}

function lowest(offsets: bigint[]): bigint | undefined {
  return offsets.reduce<bigint | undefined>(
    (a, b) => (a !== undefined && a < b ? a : b),
    undefined,
  );
}

/**
 * Reads committed metadata. Without it, messages repeat from the committed offset: none is lost.
 */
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

  /**
   * Whether a message should be handled now.
   * @param tenantOf Returns nothing for a request, which is never held.
   */
  isDue(offset: bigint, tenantOf: () => string | undefined): boolean {
    if (this.#held.size === 0) return true;
    const tenant = tenantOf();
    const held = tenant === undefined ? undefined : this.#held.get(tenant);
    return held ? held.due && offset >= held.from : offset >= this.#next;
  }

  /** Records that a message was handled, held or skipped. */
  pass(offset: bigint): void {
    if (this.#held.size === 0 || offset >= this.#next) this.#next = offset + 1n;
    for (const [tenant, held] of this.#held) {
      if (held.due && offset >= held.from) held.from = offset + 1n;
      if (held.from >= this.#next) this.#held.delete(tenant);
    }
  }

  /** Holds a tenant's messages from `offset` on. Returns false if too many tenants are held. */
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

  /** Records a seek by the app: everything from `offset` on is read again. */
  seek(offset: bigint): void {
    for (const [tenant, { from, due }] of this.#held)
      if (due || from >= offset) this.#held.delete(tenant);
    this.#next = offset;
  }
}
