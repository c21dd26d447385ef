// Notes a row tenant's origin beside its rows, where the fleet tables would not tell it to whoever
// adopts them. A note is named like a tombstone, so that every release takes it for the library's.

import { digest } from '../engines/digest';
import { describeError } from '../errors';
import type { Pinned } from '../sources/named-data-source';
import { NO_CREATION, originOf } from '../tenants/origin';
import { createWarnOnce } from '../warn-once';
import { unlessMissing } from './admin-session';
import { isListed } from './departure';
import { sqlAs } from './roles';

const START = 'tenancy_left_';
/** A name's first 14 digits tell the tenant. The other 18 are its origin. */
const PREFIX_LENGTH = START.length + 14;

function nameOf(prefix: string, origin: string): string {
  const hex = Buffer.from(`${origin}A`, 'base64url').toString('hex');
  return `${prefix}${hex.slice(0, 2)}_${hex.slice(2)}`;
}

function originIn(name: string): string {
  const hex = name.slice(PREFIX_LENGTH).replace('_', '');
  return Buffer.from(hex, 'hex').toString('base64url').slice(0, -1);
}

async function namesIn(pinned: Pinned, prefix: string): Promise<string[]> {
  const { source, placement } = pinned;
  const sql = sqlAs(pinned, placement.primary);
  const read = async () => source.engine.departures?.rowTombstones(sql, placement, prefix);
  return (await unlessMissing(pinned, read)) ?? [];
}

export class OriginNotes {
  /** By placement, its notes when it was first used. They spare a boot a query for each tenant. */
  readonly #atFirst = new Map<string, Promise<Map<string, string>>>();
  /** The placements where a write has failed. Each tenant would wait for the same failure. */
  readonly #failed = new Set<string>();
  readonly #warn = createWarnOnce();

  constructor(
    private readonly service: string,
    private readonly hasFleetTables: () => boolean,
  ) {}

  /** The origins that are noted for a row tenant's id. Several are left by a write that died. */
  async read(pinned: Pinned): Promise<string[]> {
    return (await namesIn(pinned, this.#prefixOf(pinned))).map(originIn);
  }

  /** Like `write`, unless the note was right when this process first looked. */
  async ensure(pinned: Pinned): Promise<void> {
    const { snapshot, placement } = pinned;
    if (!snapshot || placement.isolation !== 'row' || this.#failed.has(placement.id)) return;
    const notes = this.#atFirst.get(placement.id) ?? this.#list(pinned);
    this.#atFirst.set(placement.id, notes);
    if ((await notes).get(this.#prefixOf(pinned)) !== this.#wanted(pinned))
      await this.write(pinned);
  }

  /** Notes that the rows are this tenant's. It never rejects: an instance may have no admin role. */
  async write(pinned: Pinned): Promise<void> {
    const { source, placement } = pinned;
    if (placement.isolation !== 'row') return;
    const wanted = this.#wanted(pinned);
    const set = (name: string, isSet: boolean) => {
      const { admin, primary } = placement;
      // Only on PostgreSQL can the runtime role own the tables.
      if (source.options.type !== 'postgres' && admin.options.username === primary.options.username)
        throw new Error('The data source has no adminUrl.');
      return source.engine.departures?.setRowTombstone(
        sqlAs(pinned, admin),
        placement,
        name,
        isSet,
      );
    };
    const attempt = async () => {
      const names = await namesIn(pinned, this.#prefixOf(pinned));
      if (wanted && !names.includes(wanted)) await set(wanted, true);
      for (const name of names) if (name !== wanted) await set(name, false);
    };
    // Another instance may be writing the same.
    await attempt()
      .catch(attempt)
      .catch((error: unknown) => {
        this.#failed.add(placement.id);
        this.#warn(
          `Could not note whose the rows in "${source.name}" are, so an adoption may not find their tenantKey(). Boot one instance with an admin role: ${describeError(error)}`,
        );
      });
  }

  async #list(pinned: Pinned): Promise<Map<string, string>> {
    const names = await namesIn(pinned, START).catch(() => []);
    return new Map(names.map((name) => [name.slice(0, PREFIX_LENGTH), name]));
  }

  #prefixOf({ snapshot }: Pinned): string {
    return (START + digest('origin', this.service, snapshot?.key)).slice(0, PREFIX_LENGTH);
  }

  #wanted(pinned: Pinned): string | undefined {
    const { snapshot } = pinned;
    const origin = snapshot ? originOf(snapshot) : NO_CREATION;
    // Only `remove()` ends such a tenant, and it writes the origin to the fleet tables.
    const isOnRecord = snapshot?.record.provisioning && !isListed(pinned) && this.hasFleetTables();
    return isOnRecord || origin === NO_CREATION
      ? undefined
      : nameOf(this.#prefixOf(pinned), origin);
  }
}
