import type { Coordination } from '../coordination/coordination';
import type { TenantMigrator } from '../provisioning/tenant-migrator';
import type { TransferParts } from '../transfer/settling';
import type { TenantTransfer } from '../transfer/tenant-transfer';

/** The parts of the app that work over the fleet needs. */
export interface FleetParts extends Omit<TransferParts, 'shutdown'> {
  readonly coordination: Coordination;
  readonly migrator: TenantMigrator;
  readonly transfer: TenantTransfer;
}
