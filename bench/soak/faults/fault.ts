import type { ClusterServer } from '../../../scripts/servers';
import type { Failure } from '../protocol';
import type { Stage } from '../stage';
import type { Traffic } from '../traffic';

/** One occurrence of a fault. The load runs while it begins, while it lasts and while it ends. */
export interface Fault {
  begin(): Promise<unknown>;
  end?(): Promise<unknown>;
  /** Without this, it may fail no operation at all. */
  excuses?(failure: Failure): boolean;
  /** Proof that it took place. */
  happened(seen: { failures: Failure[]; logs: string[] }): boolean | Promise<boolean>;
  /** The port of a replica that must answer no read while the fault lasts. */
  leftBehind?: number;
  /** The one that stops replaying, when one does beside this fault. Default: the standby. */
  lagging?: ClusterServer;
  promotion?(): Promotion;
}

export interface Promotion {
  /** For each app, from a writable primary being reachable to its first acknowledged write. */
  msToFirstWrite: number[];
  /** The other replica had received more than the standby, and was rebuilt in place of following. */
  replicaWasAhead: boolean;
}

export interface FaultContext {
  stage: Stage;
  traffic: Traffic;
  /** A seeded number below its argument. */
  pick: (limit: number) => number;
}

export const isOutage = ({ code }: Failure) => code === 'DATA_SOURCE_UNAVAILABLE';
