// Carries out, in a service with `followDrops`, the drops that other services have made: when it
// hears of one, at boot, and before it sets up a new tenant with a dropped one's id.

import { Logger } from '@nestjs/common';
import { startWith } from 'rxjs';
import { outsideContext } from '../context/context';
import { logFailure } from '../context/error-log';
import { entryBy } from '../coordination/history';
import { Loop } from '../loop';
import type { DroppedTenant } from '../tenants/table/dropped-tenants';
import { dropData } from './dropped-data';
import type { FleetParts } from './fleet-parts';

const RETRY_MS = { first: 2_000, most: 300_000 };
/** With more changed tenants than this, all drops are read at once. */
const MAX_KEYS = 100;

const logger = new Logger('Tenancy');

export class DropFollower {
  /** The keys to look at next. `undefined` stands for all. */
  #due = new Set<string | undefined>();
  readonly #loop = new Loop(
    () => this.#step(),
    (error) => this.#failed('Could not read the dropped tenants', error),
  );
  #retry: NodeJS.Timeout | undefined;
  #retryMs = RETRY_MS.first;
  #isClosed = false;

  constructor(private readonly parts: FleetParts) {}

  start(followDrops: boolean): void {
    const { registry, provisioner, sources, coordination } = this.parts;
    if (!coordination.stores.dropped) {
      if (followDrops)
        logger.warn('followDrops has no effect. It needs tenantTable(), with its fleet tables.');
      return;
    }
    if (followDrops) provisioner.setup.beforeProvision = (key) => this.#dropLocked(key);
    if (provisioner.options.manual) return;
    if (followDrops)
      registry.changes.pipe(startWith(undefined)).subscribe((key) => this.#lookAt(key));
    // A service with no tenant's data has only to say so.
    else if (!sources.all().some(({ isolated }) => isolated)) this.#lookAt(undefined);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    clearTimeout(this.#retry);
    await this.#loop.idle;
  }

  /** The dropped tenants of which this service still holds data: all, or those with one key. */
  async *held(key?: string): AsyncGenerator<DroppedTenant> {
    const { coordination, provisioner } = this.parts;
    for await (const dropped of coordination.stores.dropped?.all(key) ?? [])
      if (dropped.holders.includes(provisioner.options.service)) yield dropped;
  }

  /** Deletes this service's part of each dropped tenant that had this id. */
  drop(id: string): Promise<void> {
    const key = id.toLowerCase();
    return this.parts.provisioner.withTenantLock(key, () => this.#dropLocked(key));
  }

  /** The drops are read under the lock, since another instance may have been first. */
  async #dropLocked(key: string): Promise<void> {
    const { history, stores } = this.parts.coordination;
    for await (const dropped of this.held(key)) {
      const { dataSources, spared } = await dropData(this.parts, dropped);
      if (spared.length > 0)
        logger.warn(
          `The data of the dropped tenant "${dropped.id}" stays in ${spared.join(', ')}, since another tenant or service has that placement.`,
        );
      const author = history.author();
      if (dataSources.length > 0)
        await history.add(entryBy(author, 'dropped', key, { dataSources }));
      await stores.dropped?.release(dropped, author.service);
    }
  }

  #lookAt(key: string | undefined): void {
    if (this.#isClosed) return;
    this.#due.add(this.#due.size < MAX_KEYS ? key : undefined);
    outsideContext(() => this.#loop.run());
  }

  async #step(): Promise<void> {
    const keys = this.#due.has(undefined) ? [undefined] : [...this.#due];
    this.#due = new Set();
    for (const key of keys) {
      for await (const { id } of this.#isClosed ? [] : this.held(key)) {
        if (this.#isClosed) return;
        await this.drop(id).catch((error: unknown) =>
          this.#failed(`Could not drop the data of the dropped tenant "${id}"`, error),
        );
      }
    }
    if (!this.#retry) this.#retryMs = RETRY_MS.first;
  }

  #failed(what: string, error: unknown): void {
    if (this.#isClosed) return;
    logFailure(what, error);
    if (this.#retry) return;
    this.#retry = setTimeout(() => {
      this.#retry = undefined;
      this.#lookAt(undefined);
    }, this.#retryMs).unref();
    this.#retryMs = Math.min(2 * this.#retryMs, RETRY_MS.most);
  }
}
