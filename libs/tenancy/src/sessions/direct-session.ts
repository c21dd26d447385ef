// A session for the library's own work, such as DDL, checks and reads across tenants. Its caller
// names the endpoint and the binding, so it ignores the context and the tenant's status.
// No statement of a repository ever gets one.

import type { BindingSettings } from '../engines/connection';
import type { Endpoint } from '../engines/endpoint';
import type { Fence } from '../engines/fence';
import type { PoolRole } from '../pools/pool-options';
import { boundConnection } from './acquire-lease';
import { ConnectionSession } from './connection-session';
import { Lease } from './lease';
import type { PinnedDataSource } from './pinned-data-source';

export interface DirectAccess {
  readonly endpoint: Endpoint;
  readonly role: PoolRole;
  readonly settings?: BindingSettings;
  readonly readOnly?: boolean;
  readonly fence?: Fence;
  /** The connection goes back to its pool, even if it leads to one tenant's database. */
  readonly pooled?: boolean;
}

export class DirectSession extends ConnectionSession {
  /** Its next transaction may reach another database session. */
  isBehindPooler = false;

  constructor(
    pinned: PinnedDataSource,
    private readonly access: DirectAccess,
  ) {
    super(pinned, access.readOnly ? 'primaryRead' : 'readWrite', undefined);
  }

  protected override async acquire(): Promise<Lease> {
    const { source, placement } = this.pinned;
    const { endpoint, role, settings = {}, readOnly = false, fence } = this.access;
    const binding = { settings, readOnly, fence, tenantKey: '' };
    const pooled = await boundConnection(source, endpoint, role, binding);
    this.isBehindPooler = pooled.connection.server?.backend === undefined;
    const lease = new Lease(pooled, { placement, binding, mode: this.mode });
    // An idle connection to each tenant's database would only crowd the server.
    const isKept = this.access.pooled || endpoint.tenant === undefined || endpoint.inProcess;
    return isKept ? lease : lease.discard();
  }

  protected override checkNames(): void {}

  protected override explain(error: unknown): Promise<unknown> {
    return Promise.resolve(error);
  }

  protected override recheckTenant(): undefined {
    return undefined;
  }
}
