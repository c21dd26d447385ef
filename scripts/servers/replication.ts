import type { Endpoint } from './endpoint';
import type { Server } from './server';

/** How one engine's servers change roles. Each change outlasts a restart. */
export interface Replication {
  /** Makes a new data folder a replica's, before its first start. */
  prepareReplica(name: string, primary: Endpoint): void;
  /** Fills the missing data folder `name` from a running primary. */
  copy(name: string, primary: Server): Promise<void>;
  follow(replica: Server, primary: Server): Promise<void>;
  promote(replica: Server): Promise<void>;
  setSynchronousStandby(primary: Server, standby: Server): Promise<void>;
  /** Whether the replica has received changes of the old primary that `promoted` never got. */
  isAhead(replica: Server, promoted: Server): Promise<boolean>;
}
