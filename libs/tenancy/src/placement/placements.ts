// Works out where a tenant's tables are in one data source, and the endpoints that reach them, from
// the data source's options and the tenant's record. It connects to nothing. Every name is checked
// here, so only a registry's value that is safe to quote ever reaches SQL.

import { defined } from '../defined';
import type { BindingSettings } from '../engines/connection';
import type { ConnectionOptions, Endpoint, Placement } from '../engines/endpoint';
import type { Engine } from '../engines/engine';
import type { Fence } from '../engines/fence';
import { TenancyError } from '../errors';
import type { PoolRole } from '../pools/pool-options';
import type { Replica } from '../pools/replica-set';
import type { Isolation, TenantPlacement } from '../tenants/tenant';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { hasJustMoved, moveBeforeSwitch, statedPlacement } from '../tenants/unfinished-moves';
import { Endpoints } from './endpoints';
import type { TenancyDataSourceOptions } from './source-options';

interface PlacementEndpoints {
  readonly primary: Endpoint;
  readonly replicas: readonly Replica[];
  /** The same database, as the role that runs DDL. */
  readonly admin: Endpoint;
  /** The database that the admin's URL names, from which others can be created. */
  readonly maintenanceDatabase: string | undefined;
}

/** A placement, with all that a session needs to reach it. */
export interface ResolvedPlacement extends Placement, PlacementEndpoints {
  /** `<server>/<database>/<schema>`: the same for all who share these tables. */
  readonly id: string;
  readonly bindingSettings: BindingSettings;
  readonly fence: Fence | undefined;
  /** Set up and checked, as far as this process knows. */
  ready: boolean;
  /** By server, when it last said that it is still its tenant's. */
  confirmedAt?: Map<string, number>;
}

export class Placements {
  readonly endpoints: Endpoints;
  /**
   * The database and schema that the data source's own options name. With no isolation, all tables
   * are there. With one, the `@SharedEntity()` tables and the tables of row tenants are.
   */
  readonly sourcePlacement: ResolvedPlacement;
  /** From `reportingUrl`. */
  readonly reporting: Endpoint | undefined;
  /** The start of each option's path, for errors. */
  readonly #path: string;
  /** The endpoints of all schema and row tenants whose record states no connection. */
  readonly #sharedEndpoints: PlacementEndpoints;

  constructor(
    private readonly name: string,
    private readonly options: TenancyDataSourceOptions,
    private readonly engine: Engine,
  ) {
    const path = (this.#path = `dataSources.${name}`);
    this.endpoints = new Endpoints(options, engine, path);
    const { own } = this.endpoints;
    const { database, schema: stated = (options as { schema?: string }).schema } = own;
    const schema = engine.naming.sourceSchema(stated as string | undefined);
    const sharedDatabase = engine.naming.sharedPoolDatabase(database);
    this.#sharedEndpoints = this.#endpointsFor({}, own, path, sharedDatabase);
    // Any isolated data source can have row tenants, and their tables are in this placement.
    const isolation = options.isolation && 'row';
    this.sourcePlacement = this.#resolve(
      { isolation, database, schema, tenantId: undefined, followsPath: Boolean(schema) && !stated },
      isolation ? this.#sharedEndpoints : this.#endpointsFor({}, own, path, database),
    );
    if (!options.reportingUrl) return;
    const reporter = this.endpoints.inheritFrom(own, options.reportingUrl, `${path}.reportingUrl`);
    this.reporting = this.endpoints.create('reporting', { ...reporter, database: sharedDatabase });
  }

  /** A tenant's placement. Throws `TENANT_INVALID` if its record asks for one that cannot exist. */
  of({ key, tenant, record }: TenantSnapshot): ResolvedPlacement {
    const { naming, isolations } = this.engine;
    const path = `The tenant "${tenant.id}": ${this.#path}`;
    const stated = statedPlacement(record, this.name);
    const isolation = (stated.isolation ?? this.options.isolation) as Isolation;
    if (!isolations.includes(isolation)) {
      throw invalid(
        `${path}.isolation is "${isolation}", which ${this.options.type} cannot enforce. Use "database".`,
      );
    }
    const inUrl = stated.url ? this.endpoints.ofTenant(stated.url, `${path}.url`) : undefined;
    const names = naming.namesFor({
      isolation,
      defaultName: this.defaultName(key),
      stated,
      inUrl: inUrl ?? {},
      ofSource: this.sourcePlacement,
    });
    const followsPath =
      this.sourcePlacement.followsPath &&
      isolation !== 'schema' &&
      !(stated.schema ?? inUrl?.schema);
    const moves = {
      move: moveBeforeSwitch(record, this.name)?.id,
      hasJustMoved: hasJustMoved(record, this.name),
    };
    const placement = { ...names, isolation, tenantId: tenant.id, followsPath, ...moves };
    const problem = naming.problemWith(placement);
    if (problem) throw invalid(path + problem);

    const statesConnection = Object.keys(defined(stated)).some(
      (field) => field !== 'isolation' && field !== 'schema',
    );
    const ownsDatabase = isolation === 'database';
    if (!ownsDatabase && !statesConnection) return this.#resolve(placement, this.#sharedEndpoints);
    const { username, password } = stated;
    const connection = { ...(inUrl ?? this.endpoints.own), ...defined({ username, password }) };
    const database = ownsDatabase ? names.database : naming.sharedPoolDatabase(names.database);
    return this.#resolve(
      placement,
      this.#endpointsFor(stated, connection, path, database, { key, ownsDatabase }),
    );
  }

  /** Changes a placement, before its first use, to what the server's search path says. */
  follow(placement: ResolvedPlacement, pathSchema: string, searchPath: readonly string[]): void {
    const schema = placement.followsPath ? pathSchema : placement.schema;
    if (
      String([schema, ...searchPath]) ===
      String([placement.schema, ...(placement.searchPath ?? [])])
    )
      return;
    const followed = this.#resolve({ ...placement, schema, searchPath }, placement);
    Object.assign(placement, followed, { ready: placement.ready });
  }

  /** The name of a tenant's database or schema, unless its record states one. */
  defaultName(key: string): string {
    return `${this.name === 'default' ? 'tenant' : this.name}_${key}`;
  }

  #endpointsFor(
    stated: TenantPlacement,
    connection: ConnectionOptions,
    path: string,
    database: string | undefined,
    tenant?: { key: string; ownsDatabase: boolean },
  ): PlacementEndpoints {
    const { endpoints } = this;
    const inherited: Pick<TenantPlacement, 'adminUrl' | 'replicas'> = stated.url
      ? {}
      : this.options;
    const create = (role: PoolRole, options: ConnectionOptions): Endpoint => {
      const endpoint = endpoints.create(role, options, tenant?.key);
      if (!tenant) return endpoint;
      // A record may only repeat what the data source says. That pool stays everyone's.
      const shared = this.#sharedWithKey(endpoint.key);
      if (!tenant.ownsDatabase) return shared ?? { ...endpoint, tenant: tenant.key };
      const dedicated = !shared || this.options.isolation === 'database';
      return { ...endpoint, tenant: tenant.key, dedicated };
    };
    const primary = create('primary', { ...connection, database });
    const adminUrl = stated.adminUrl ?? inherited.adminUrl;
    const admin = adminUrl
      ? endpoints.inheritFrom(connection, adminUrl, `${path}.adminUrl`)
      : connection;
    // A replica URL that serves all of a server's tenants cannot name the database of each.
    const urlNamesDatabase = database !== undefined && (stated.url !== undefined || !tenant);
    const replicas = (stated.replicas ?? inherited.replicas ?? []).map(
      ({ url, weight = 1 }, index) => {
        const replica = endpoints.replicaOf(
          { ...connection, database },
          url,
          `${path}.replicas[${index}].url`,
        );
        return {
          weight,
          endpoint: create('replica', urlNamesDatabase ? replica : { ...replica, database }),
        };
      },
    );
    return {
      primary,
      replicas,
      admin: primary.inProcess ? primary : create('admin', { ...admin, database }),
      maintenanceDatabase: admin.database === database ? undefined : admin.database,
    };
  }

  #sharedWithKey(key: string): Endpoint | undefined {
    const { primary, admin, replicas } = this.#sharedEndpoints;
    return [primary, admin, ...replicas.map(({ endpoint }) => endpoint)].find(
      (each) => each.key === key,
    );
  }

  #resolve(placement: Placement, endpoints: PlacementEndpoints): ResolvedPlacement {
    return {
      ...endpoints,
      ...placement,
      id: placementId(endpoints.primary, placement),
      bindingSettings: this.engine.bindingSettings(placement, {
        timeoutMs: this.options.statementTimeoutMs,
      }),
      fence: placement.tenantId === undefined ? undefined : this.engine.fenceOf?.(placement),
      ready: false,
    };
  }
}

export function placementId(
  { server, inProcess }: Endpoint,
  { database = '', schema = '' }: Partial<Placement>,
): string {
  // For a file, `server` is the full path, which is the same however `database` spells it.
  return `${server}/${inProcess ? '' : database}/${schema}`;
}

function invalid(message: string): TenancyError {
  return new TenancyError('TENANT_INVALID', message);
}

/** The id of the schema `name` beside a placement. On MySQL, of the database. */
export function idBeside({ primary, database, schema }: ResolvedPlacement, name: string): string {
  return placementId(primary, schema ? { database, schema: name } : { database: name });
}
