// Where an app keeps its history and its shared state: in the fleet tables, or else in memory.

import { Logger } from '@nestjs/common';
import type { DataSource } from 'typeorm';
import { TenancyError } from '../errors';
import { type HistoryLog, MemoryHistory } from '../tenants/history-log';
import { MemoryState, type SharedState } from '../tenants/shared-state';
import { DatabaseLocks } from '../tenants/table/database-locks';
import type { DroppedTenants } from '../tenants/table/dropped-tenants';
import { FLEET_TABLES_ADVICE, openFleetTables } from '../tenants/table/fleet-tables';
import { HistoryRows } from '../tenants/table/history-rows';
import { RegistryDatabase } from '../tenants/table/registry-database';
import { StateRows } from '../tenants/table/state-rows';
import { TableFleet } from '../tenants/table/table-fleet';
import { DEFAULT_TIMEOUTS } from '../tenants/table/tenant-table.options';
import type { TenantStore } from '../tenants/tenant-store';

const logger = new Logger('Tenancy');

export class FleetStores {
  history: HistoryLog = new MemoryHistory();
  state: SharedState = new MemoryState();
  /** Whether other instances see the history and the state. */
  isShared = false;
  /** Set if the tenants are in `tenantTable()`, even if the app may not write to the fleet tables. */
  table: TableFleet | undefined;

  /** The drops that some service has yet to carry out. Only `tenantTable()` keeps them. */
  get dropped(): DroppedTenants | undefined {
    return this.isShared ? this.table?.dropped : undefined;
  }

  /** @param dataSource The one that `fleetDataSource` names. */
  async open(store: TenantStore, dataSource: DataSource | undefined): Promise<void> {
    const { fleet } = store as { fleet?: unknown };
    if (fleet instanceof TableFleet) {
      if (dataSource)
        logger.warn(
          'fleetDataSource is ignored: tenantTable() has the fleet tables beside its own.',
        );
      return this.#useTable(fleet);
    }
    if (!dataSource) return;
    const database = new RegistryDatabase(dataSource, DEFAULT_TIMEOUTS.timeoutMs);
    const locks = new DatabaseLocks(database, DEFAULT_TIMEOUTS.lockTimeoutMs);
    const { problem } = await openFleetTables(database, locks);
    if (problem) {
      throw new TenancyError(
        'DATA_SOURCE_UNAVAILABLE',
        `The fleet tables in fleetDataSource cannot be used. ${FLEET_TABLES_ADVICE}`,
        { cause: problem },
      );
    }
    const { query, dialect } = database;
    this.#share(new HistoryRows(query, dialect), new StateRows(query, dialect));
  }

  #useTable(table: TableFleet): void {
    this.table = table;
    const { problem } = table.access;
    if (!problem) return this.#share(table.history, table.state);
    logger.warn(
      `The fleet tables cannot be used (${problem}). The history and the progress of operations stay in this process, drops do not reach other services, and jobs that are to run once are refused. ${FLEET_TABLES_ADVICE}`,
    );
  }

  #share(history: HistoryLog, state: SharedState): void {
    Object.assign(this, { history, state, isShared: true });
  }
}
