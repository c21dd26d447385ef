// The little state that changes during one request, message or job. All of its contexts share it.
// It never holds the tenant, which is in the immutable context.

import { isSameTenant, type TenantSnapshot } from '../tenants/tenant-snapshot';
import { type DataUse, UsedData } from './used-data';

/** A point in a primary's log. A replica must have replayed it to serve this request. */
export interface WritePosition {
  /** Empty if the primary could not tell. No replica qualifies then. */
  readonly position: string;
  readonly expiresAt: number;
  /** It came with the request, so no server may ever have been there. */
  readonly claimed?: boolean;
}

export class RequestState {
  /** By server id: the request's own writes, and those that its consistency token names. */
  positions: Map<string, WritePosition> | undefined;
  /** How many positions have been recorded. A response carries a token only if this has grown. */
  writes = 0;
  /** Grows with each write and commit on a data source that has a query cache. */
  changes = 0;
  /** By key: the tenants that the app's code has chosen to act for. It may hold their entities. */
  otherTenants: Map<string, TenantSnapshot> | undefined;
  /** The last answer in which no other tenant's entity was found. */
  checkedAnswer: unknown;
  readonly used = new UsedData();
  /** Set if the request has a session. */
  onDataUse: ((use: DataUse) => void) | undefined;
  /** The `TenantAuthorizer` of the app that received the request. */
  authorizer: object | undefined;
  /** It is the delivery of an outbox message, which no code of the app's has called. */
  isDelivery = false;
  /** The W3C trace headers of an outbox message, which the messages and jobs that it causes carry. */
  trace: Readonly<Record<string, string>> | undefined;

  constructor(public request?: unknown) {}

  use(data: DataUse): void {
    this.used.add(data);
    this.onDataUse?.(data);
  }

  actFor(tenant: TenantSnapshot): void {
    (this.otherTenants ??= new Map()).set(tenant.key, tenant);
  }

  hasActedFor(tenant: TenantSnapshot): boolean {
    return isSameTenant(tenant, this.otherTenants?.get(tenant.key));
  }

  wrote(server: string, position: WritePosition): void {
    (this.positions ??= new Map()).set(server, position);
    this.writes++;
  }
}
