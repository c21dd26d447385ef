// What an open `tenantTable()` offers for the fleet: its changes with their events, the history,
// the shared state and the dropped tenants.

import { Subject } from 'rxjs';
import type { ChangeNote } from '../change-note';
import type { TenantRecord } from '../tenant';
import { stateOf } from '../tenant-event';
import type { LoggedChange } from './change-log';
import { DroppedTenants } from './dropped-tenants';
import {
  addEvent,
  hasEventAfter,
  type NotedChange,
  type StoredEvent,
  withEvents,
} from './event-rows';
import type { FleetAccess } from './fleet-tables';
import { HistoryRows } from './history-rows';
import type { Query, RegistryDatabase } from './registry-database';
import { StateRows } from './state-rows';
import type { StoredRecord, TenantSecrets } from './tenant-secrets';

function eventOf(
  { event: type, tenant }: ChangeNote,
  stored: StoredRecord,
): StoredEvent | undefined {
  if (!type) return undefined;
  const state = stateOf(stored as TenantRecord);
  return { type, tenant: tenant ?? state.tenant, creation: state.creation, fields: state.fields };
}

export class TableFleet {
  /** Each logged change once, in the order of their commits. */
  readonly changes = new Subject<NotedChange>();
  readonly history: HistoryRows;
  readonly state: StateRows;
  readonly dropped: DroppedTenants;

  constructor(
    private readonly database: RegistryDatabase,
    private readonly secrets: TenantSecrets,
    readonly access: FleetAccess,
  ) {
    this.history = new HistoryRows(database.query, database.dialect);
    this.state = new StateRows(database.query, database.dialect);
    this.dropped = new DroppedTenants(this.state, secrets);
  }

  /**
   * Stores a write's note, in that write's transaction.
   * @param stored The tenant's row after the write, or before it for a removal.
   */
  async keep(query: Query, change: LoggedChange, note: ChangeNote, stored?: StoredRecord) {
    if (this.access.problem) return;
    const { dialect } = this.database;
    const { entry, holders = [] } = note;
    await addEvent(query, change, stored && eventOf(note, stored));
    if (!stored) return;
    if (entry) await new HistoryRows(query, dialect).add(entry);
    if (holders.length > 0) {
      const dropped = new DroppedTenants(new StateRows(query, dialect), this.secrets);
      await dropped.add(stored, holders, change.revision);
    }
    note.isKept = true;
  }

  async announce(changes: LoggedChange[]): Promise<void> {
    if (!this.changes.observed || changes.length === 0) return;
    const noted = this.access.reads ? await withEvents(this.database.query, changes) : changes;
    for (const change of noted) this.changes.next(change);
  }

  /** Whether a tenant has an event that is later than a revision. */
  async hasEventAfter(key: string, revision: number): Promise<boolean> {
    return this.access.reads && hasEventAfter(this.database.query, key, revision);
  }

  /** The keys in the change log that no tenant has now. An older release's removals are among them. */
  async recentlyRemoved(): Promise<string[]> {
    const rows = await this.database.query<{ id_key: string }>(
      `SELECT DISTINCT id_key FROM tenancy_changes logged WHERE id_key IS NOT NULL
       AND NOT EXISTS (SELECT 1 FROM tenancy_tenants WHERE id_key = logged.id_key)`,
    );
    return rows.map(({ id_key }) => id_key);
  }
}
