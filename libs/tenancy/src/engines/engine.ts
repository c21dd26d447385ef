// An engine is the code for one database product. Code outside engines/ asks it what it needs to
// know, and never which product it is.

import type { Driver } from 'typeorm';
import type { Isolation } from '../tenants/tenant';
import type { Administration, RowSecurity } from './administration';
import type { BindingSettings, Connection } from './connection';
import type { Departures } from './departures';
import type { Dialect } from './dialect';
import type { ConnectionOptions, Endpoint, Placement } from './endpoint';
import type { Fence } from './fence';
import type { Naming } from './naming';

/**
 * The kinds of error that the library acts on. `needsPrimary`: if a replica says this, it lacks a
 * recent change, or cannot do what a primary can. `paused` and `moved` are a fence's refusals.
 */
export type Failure =
  'lost' | 'readOnly' | 'aborted' | 'noDatabase' | 'needsPrimary' | 'paused' | 'moved';

/** Connects once, to learn that the server answers. Resolves to the host that did. */
export type Reach = (endpoint: Endpoint) => Promise<Endpoint>;

/** Who a binding is for, if not the app. */
export interface BindingPurpose {
  readonly admin?: boolean;
  /** The role that reads all row tenants at once. */
  readonly reporting?: boolean;
  /** The keys of the tenants whose rows that role must not see. */
  readonly hidden?: readonly string[];
  readonly timeoutMs?: number;
}

export interface Engine {
  /** The isolations that the database can enforce. */
  readonly isolations: readonly Isolation[];
  /** The options that not every engine has, and this one does. */
  readonly supportedOptions: readonly ('statementTimeoutMs' | 'preparedStatements')[];
  readonly defaultPort?: number;
  readonly naming: Naming;
  readonly dialect: Dialect;
  readonly administration: Administration;
  readonly departures?: Departures;
  readonly rowSecurity?: RowSecurity;
  /** Properties that TypeORM's driver would set on connecting, and that every server has. */
  readonly driverFeatures?: object;
  /**
   * @param onLost Called once if the connection breaks.
   * @param signal Ends the attempt.
   * @param onLogin Called once the log-in is accepted, before any statement. It may show a pooler.
   */
  connect(
    endpoint: Endpoint,
    onLost: () => void,
    signal?: AbortSignal,
    onLogin?: (isPooler?: boolean) => void,
  ): Promise<Connection>;
  /** How long `connect` may take. Absent where there is no server. */
  connectTimeoutMs?(options: ConnectionOptions): number;
  /** The settings that confine a connection to a placement. */
  bindingSettings(placement: Placement, purpose: BindingPurpose): BindingSettings;
  /** What a connection checks for a tenant. Absent where tenants cannot move. */
  fenceOf?(placement: Placement): Fence | undefined;
  /** The kind of a driver's error, if it is one that the library acts on. */
  classify(error: unknown): Failure | undefined;
  /** Shows TypeORM's driver the server. Absent where its SQL does not depend on the version. */
  detectServerVersion?(driver: Driver, endpoint: Endpoint, reach: Reach): Promise<void>;
  /** Pool settings that the product needs, whatever the options say. */
  poolLimits?(database: string | undefined): { max: number; min?: number; maxLifetimeMs: number };
  /** Whether the server is up, and only turned away this role or this database. */
  refusedByServer?(error: unknown): boolean;
  /** Whether a replica at `replayed` has all up to `written`. Absent where positions are unknown. */
  hasReplayed?(replayed: string, written: string): boolean;
  /** Whether a transaction lost to another, by a deadlock or a serialization failure. */
  isConflict?(error: unknown): boolean;
  /** Whether a replica refuses SERIALIZABLE transactions. */
  readonly serializableNeedsPrimary?: boolean;
  /** Whether a statement would commit the transaction that it is in. */
  commitsImplicitly?(sql: string): boolean;
}

/** The driver's own error, under TypeORM's and this library's wrappers. */
export function driverErrorOf(error: unknown): {
  code?: string;
  errno?: number;
  sqlState?: string;
  message?: string;
  detail?: string;
  /** A check ahead of the statement has refused it, so no part of it ran. */
  isUnsent?: boolean;
  /** The server has answered the statement with it, and the library then closed the connection. */
  isAnswer?: boolean;
} {
  const { driverError, cause } = (error ?? {}) as { driverError?: unknown; cause?: unknown };
  const inner = driverError ?? cause;
  return inner ? driverErrorOf(inner) : (error ?? {});
}
