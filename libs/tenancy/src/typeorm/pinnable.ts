// What the adapters in this folder need of `RoutedDataSource`, which imports them all.

import type { DataSource } from 'typeorm';
import type { PinnedDataSource } from '../sessions/pinned-data-source';
import type { ContextRole } from '../sessions/session-mode';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';

/** A routed `DataSource`, pinned or not. */
export interface Pinnable extends DataSource {
  /** The tenant, if it is pinned to one. */
  readonly snapshot: TenantSnapshot | undefined;
  /** The role that it keeps wherever it is used, if `inRole` made it. */
  readonly role: ContextRole | undefined;
  /** Itself if pinned, else the current tenant's. Throws if that needs a tenant and none is set. */
  pinToContext(): PinnedDataSource;
  /** Like `pinToContext`, but gives nothing where that would throw for lack of a tenant. */
  tryPinToContext(): PinnedDataSource | undefined;
  /** A variant for builders and loaders, which keep the role that they were made under. */
  inRole(role: ContextRole | undefined): Pinnable;
}
