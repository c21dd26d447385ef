// The parts through which the instances of an app, and the services of a fleet, act as one.

import type { TenantRegistry } from '../tenants/tenant-registry';
import { FleetEvents } from './fleet-events';
import { FleetStores } from './fleet-stores';
import { ForEachRunner } from './for-each-runner';
import { History, type HistoryOptions } from './history';
import { Operations } from './operations';

export class Coordination {
  readonly stores = new FleetStores();
  readonly operations = new Operations(this.stores);
  readonly history: History;
  readonly events: FleetEvents;
  readonly forEach: ForEachRunner;

  constructor(registry: TenantRegistry, options: HistoryOptions) {
    this.history = new History(this.stores, options);
    this.events = new FleetEvents(registry, this.stores);
    this.forEach = new ForEachRunner(registry, this.stores, options.service);
  }

  /** Resolves when this process's jobs and operations have stopped. */
  async close(): Promise<void> {
    await Promise.all([this.forEach.close(), this.operations.close()]);
    this.events.close();
  }
}
