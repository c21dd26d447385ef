export type Isolation = 'database' | 'schema' | 'row';

/** Only an `active` tenant is served. `provisioning` lasts while `TenantManager.create` runs. */
export type TenantStatus = 'active' | 'suspended' | 'provisioning';

/** A tenant as app code sees it: frozen, and free of connection details. */
export interface Tenant {
  readonly id: string;
  readonly name: string;
  readonly status: TenantStatus;
}

export interface ReplicaOptions {
  url: string;
  /** This replica's share of the reads. Default: 1. */
  weight?: number;
}

/** Where one tenant's data lives in one data source. What is left out comes from the source. */
export interface TenantPlacement {
  isolation?: Isolation;
  database?: string;
  schema?: string;
  /** A server of its own. Such a tenant inherits neither `replicas` nor `adminUrl`. */
  url?: string;
  /** Replaces the user in `url`. */
  username?: string;
  /** Replaces the password in `url`. */
  password?: string;
  adminUrl?: string;
  replicas?: ReplicaOptions[];
}

/** What `TenantManager.create` notes, so that a retry or another service can finish the job. */
export interface TenantProvisioning {
  /** Tells this tenant's data from that of an earlier tenant with the same id. */
  key: string;
  /** Whether data that is already in the tenant's place is taken over. */
  adopt: boolean;
  /** The services that found no rows of an earlier tenant, and may so undo their own. */
  started?: string[];
  /** The services that have set up their part. */
  ready: string[];
}

/** A tenant as a store keeps it. */
export interface TenantRecord {
  /** 1-64 of `A-Z a-z 0-9 _ - .`, unique ignoring case. */
  id: string;
  /** Default: the id. */
  name?: string;
  description?: string;
  /** Default: `active`. */
  status?: TenantStatus;
  /** Placements by data source name. */
  dataSources?: Record<string, TenantPlacement>;
  settings?: Record<string, unknown>;
  provisioning?: TenantProvisioning;
  createdAt?: Date;
  updatedAt?: Date;
}
