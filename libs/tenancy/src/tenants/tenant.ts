// The public types that describe a tenant. `TenantRecord` is what a store keeps, and may hold
// passwords. `Tenant` is what app code sees, and never does.

/** How a tenant's data is kept apart: in its own database, its own schema, or its own rows. */
export type Isolation = 'database' | 'schema' | 'row';

/** Only an `active` tenant is served. `provisioning` lasts while `TenantManager.create` runs. */
export type TenantStatus = 'active' | 'suspended' | 'provisioning';

/** A tenant as app code sees it: frozen, and free of connection details. */
export interface Tenant {
  /** The id, in the case that the record has it. */
  readonly id: string;
  /** The display name. It is the id if the record has no name. */
  readonly name: string;
  /** The status when the tenant was looked up. */
  readonly status: TenantStatus;
}

/** A read replica. */
export interface ReplicaOptions {
  /** The replica's connection URL. */
  url: string;
  /** This replica's share of the reads. Default: 1. */
  weight?: number;
}

/** Where a tenant's tables are in one data source. What is left out comes from the data source. */
export interface TenantPlacement {
  /** How this tenant's data is kept apart. Default: the data source's `isolation`. */
  isolation?: Isolation;
  /**
   * The tenant's database. Default: a name derived from the id under database isolation, and
   * otherwise the database in the URL.
   */
  database?: string;
  /** The tenant's schema. Default: under schema isolation, a name derived from the id. */
  schema?: string;
  /**
   * The URL of the tenant's own server. With it, the tenant inherits neither `replicas` nor
   * `adminUrl`. Default: the data source's `url`.
   */
  url?: string;
  /** Replaces the user in `url`. */
  username?: string;
  /** Replaces the password in `url`. */
  password?: string;
  /** The URL for provisioning and migrations. Default: the data source's, unless `url` is set. */
  adminUrl?: string;
  /** The tenant's read replicas. Default: the data source's, unless `url` is set. */
  replicas?: ReplicaOptions[];
}

/** The progress of `TenantManager.create`, saved so that a retry or another service can finish. */
export interface TenantProvisioning {
  /** Tells this tenant's data from that of an earlier tenant with the same id. */
  key: string;
  /** Whether the tenant takes over data that is already in its placement. */
  adopt: boolean;
  /** The services that found no rows of an earlier tenant, and so may delete rows to roll back. */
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
  /** Free text of up to 2,000 characters. */
  description?: string;
  /** Default: `active`. */
  status?: TenantStatus;
  /** Placements by data source name. */
  dataSources?: Record<string, TenantPlacement>;
  /** The app's own values, which `TenantSettings` reads. JSON data of up to 64 KB. */
  settings?: Record<string, unknown>;
  /** Written by `TenantManager.create`. A store must return it unchanged. */
  provisioning?: TenantProvisioning;
  /** When the tenant was created. It helps to tell it from an earlier tenant with the same id. */
  createdAt?: Date;
  /** When the record was last changed. */
  updatedAt?: Date;
}
