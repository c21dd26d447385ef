// Tells whether a statement failed because its tenant's tables are behind the app's migrations.
// It is asked only after a failure, and a burst of failures costs one look at the database.

import { LRUCache } from 'lru-cache';
import { outsideContext } from '../context/context';
import { withDeadline } from '../deadline';
import { describeError, TenancyError } from '../errors';
import type { Pinned } from '../sources/named-data-source';
import { migrationState } from './schema-changes';

const ANSWER_WAIT_MS = 3_000;
const ANSWER_LIFETIME_MS = 1_000;
const NAMES_SHOWN = 5;

export class PendingMigrations {
  readonly #byPlacement = new LRUCache<string, Promise<string[]>>({
    max: 1_000,
    ttl: ANSWER_WAIT_MS + ANSWER_LIFETIME_MS,
  });

  /** The error for a tenant that is behind. Any other failure stays as it is. */
  async explain(pinned: Pinned, cause: unknown): Promise<unknown> {
    const { source, snapshot } = pinned;
    const mayBeBehind = snapshot && pinned.migrations.length > 0 && !source.options.synchronize;
    if (!mayBeBehind || !source.engine.administration.lacksObject?.(cause)) return cause;
    const pending = await this.#pendingIn(pinned);
    if (pending.length === 0) return cause;
    const more = pending.length > NAMES_SHOWN ? ` and ${pending.length - NAMES_SHOWN} more` : '';
    return new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      `The tenant "${snapshot.tenant.id}" is behind in the data source "${source.name}": ${describeError(cause)}. Pending: ${pending.slice(0, NAMES_SHOWN).join(', ')}${more}. Run "tenancy migrate" or TenantMigrator.run().`,
      { cause },
    );
  }

  #pendingIn(pinned: Pinned): Promise<string[]> {
    const key = `${pinned.source.name} ${pinned.placement.id}`;
    const known = this.#byPlacement.get(key);
    if (known) return known;
    // The admin role may be out of reach on purpose.
    const read = outsideContext(() => migrationState(pinned, {})).then(
      ({ pending }) => pending,
      () => [],
    );
    const answer = withDeadline(read, ANSWER_WAIT_MS, () => []);
    this.#byPlacement.set(key, answer);
    void answer.then(() => this.#byPlacement.set(key, answer, { ttl: ANSWER_LIFETIME_MS }));
    return answer;
  }
}
