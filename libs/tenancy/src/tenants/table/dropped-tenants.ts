// The tenants that one service has dropped while others still hold data of theirs. Each entry keeps
// the placements, encrypted as they were in the tenant's row, until every holder has dropped its part.

import type { SharedState, StateQuery } from '../shared-state';
import type { TenantRecord } from '../tenant';
import type { StoredRecord, TenantSecrets } from './tenant-secrets';

const PAGE_SIZE = 200;

interface StoredDrop {
  /** Without its name, description and settings. */
  record: Pick<StoredRecord, 'id' | 'dataSources' | 'provisioning'> & { createdAt?: string };
  droppedAt: string;
  holders: string[];
}

export interface DroppedTenant {
  /** Tells this drop from that of another tenant with the same id. */
  readonly entry: string;
  readonly id: string;
  readonly droppedAt: string;
  /** The services that have not dropped their part. */
  readonly holders: readonly string[];
  /** The tenant's record, with the placements in these data sources only. */
  record(inSource: (name: string) => boolean): Promise<TenantRecord>;
}

export class DroppedTenants {
  constructor(
    private readonly state: SharedState,
    private readonly secrets: TenantSecrets,
  ) {}

  add(stored: StoredRecord, holders: readonly string[], revision: number): Promise<void> {
    const { id, dataSources, provisioning, createdAt } = stored;
    const drop: StoredDrop = {
      record: { id, dataSources, provisioning, createdAt: createdAt?.toISOString() },
      droppedAt: new Date().toISOString(),
      holders: [...holders],
    };
    return this.state.set('dropped', `${id.toLowerCase()}~${revision}`, drop);
  }

  /** All of them, or those that had one key. */
  async *all(key?: string): AsyncGenerator<DroppedTenant> {
    for await (const { id: entry, value } of this.#entries(key)) {
      const { record, droppedAt, holders } = value;
      yield {
        entry,
        id: record.id,
        droppedAt,
        holders,
        record: (inSource) => this.#open(record, inSource),
      };
    }
  }

  /** Takes a service off a drop's holders. The last one takes the entry along. */
  async release({ entry }: DroppedTenant, service: string): Promise<void> {
    await this.state.change<StoredDrop>('dropped', entry, (drop) => {
      const holders = drop?.holders.filter((each) => each !== service) ?? [];
      return drop && holders.length > 0 ? { ...drop, holders } : undefined;
    });
  }

  /** Encrypts the passwords with the current key. Resolves to the ids for which that failed. */
  async reencrypt(): Promise<string[]> {
    const failed: string[] = [];
    for await (const { id: entry, value } of this.#entries()) {
      const stored = { id: value.record.id, dataSources: value.record.dataSources };
      if (!this.secrets.isOutdated(stored)) continue;
      try {
        const { dataSources } = this.secrets.seal(this.secrets.open(stored, new Map()));
        await this.state.change<StoredDrop>(
          'dropped',
          entry,
          (drop) => drop && { ...drop, record: { ...drop.record, dataSources } },
        );
      } catch {
        failed.push(stored.id);
      }
    }
    return failed;
  }

  async *#entries(key?: string) {
    const prefix = key === undefined ? '' : `${key}~`;
    for (let after: string | undefined = ''; after !== undefined;) {
      const query: StateQuery = { prefix, after, limit: PAGE_SIZE };
      const page = await this.state.list<StoredDrop>('dropped', query);
      yield* page;
      after = page[PAGE_SIZE - 1]?.id;
    }
  }

  async #open(record: StoredDrop['record'], inSource: (name: string) => boolean) {
    const placements = Object.entries((record.dataSources ?? {}) as Record<string, unknown>);
    const stored: StoredRecord = {
      ...record,
      createdAt: record.createdAt ? new Date(record.createdAt) : undefined,
      dataSources: Object.fromEntries(placements.filter(([name]) => inSource(name))),
    };
    return this.secrets.open(stored, await this.secrets.resolve(stored));
  }
}
