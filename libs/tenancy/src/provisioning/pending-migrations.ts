// Tells whether a statement failed because its tenant's tables are behind the app's migrations.
// It is asked only after a failure, and a burst of failures costs one look at the database.

import { LRUCache } from 'lru-cache';
import { QueryFailedError } from 'typeorm';
import { outsideContext } from '../context/context';
import { withDeadline } from '../deadline';
import { TenancyError } from '../errors';
import type { Pinned } from '../sources/named-data-source';
import { isMissingDatabase } from './admin-session';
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
    const isMissing =
      source.engine.administration.lacksObject?.(cause) || isMissingDatabase(source, cause);
    const pending = isMissing ? await this.describe(pinned) : '';
    if (!pending) return cause;
    // The error of a connection may name a user, which that of a statement does not.
    const detail = cause instanceof QueryFailedError ? `: ${cause.message}` : '';
    return new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      `The tenant "${snapshot?.tenant.id}" is behind in the data source "${source.name}"${detail}.${pending} Run "tenancy migrate" or TenantMigrator.run().`,
      { cause },
    );
  }

  /** A sentence that names a tenant's pending migrations, after a space. Empty if it has none. */
  async describe(pinned: Pinned): Promise<string> {
    const { source, snapshot, migrations } = pinned;
    if (!snapshot || migrations.length === 0 || source.options.synchronize) return '';
    const pending = await this.#pendingIn(pinned);
    const more = pending.length > NAMES_SHOWN ? ` and ${pending.length - NAMES_SHOWN} more` : '';
    return pending.length > 0
      ? ` Pending: ${pending.slice(0, NAMES_SHOWN).join(', ')}${more}.`
      : '';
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
