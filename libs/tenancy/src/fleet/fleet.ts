// This service's part in the fleet: it describes itself, follows drops, and reports to the console.

import type { TenancyStats } from '../sources/tenant-data-sources';
import { DropFollower } from './drop-follower';
import type { FleetParts } from './fleet-parts';
import { InstanceReports } from './instance-reports';
import { ServiceDirectory } from './service-directory';

export class Fleet {
  readonly services: ServiceDirectory;
  readonly drops: DropFollower;
  readonly instances: InstanceReports;

  constructor(
    readonly parts: FleetParts,
    stats: () => TenancyStats,
  ) {
    this.services = new ServiceDirectory(parts);
    this.drops = new DropFollower(parts);
    this.instances = new InstanceReports(parts, stats);
  }

  async close(): Promise<void> {
    await Promise.all([this.drops.close(), this.instances.close()]);
  }
}
