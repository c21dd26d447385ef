import { dirname, extname, join, resolve } from 'node:path';
import { defined } from '../defined';
import type {
  BindingSettings,
  ConnectionOptions,
  Endpoint,
  Engine,
  Placement,
} from '../engines/engine';
import { TenancyError } from '../errors';
import type { PoolRole } from '../pools/pool';
import type { Replica } from '../pools/replica-set';
import type { Isolation, TenantPlacement } from '../tenants/tenant';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { Endpoints } from './endpoints';
import type { TenancyDataSourceOptions } from './source-options';

interface Servers {
  readonly primary: Endpoint;
  readonly admin: Endpoint;
  /** The database that the admin's URL names, from which others can be made. */
  readonly maintenanceDatabase: string | undefined;
  readonly replicas: readonly Replica[];
}

/** Where one tenant's tables are in one source, and how to reach them. */
export interface ResolvedPlacement extends Placement, Servers {
  /** The same for all who share these tables. */
  readonly id: string;
  readonly bindingSettings: BindingSettings;
  /** Set up and checked, as far as this process knows. */
  ready: boolean;
}

const MEMORY = ':memory:';
const RESERVED =
  /^(pg_.*|information_schema|performance_schema|mysql|sys|template[01]|tenancy_support)$/i;

/** Works out places from the source's options and a tenant's record. It connects to nothing. */
export class Placements {
  readonly endpoints: Endpoints;
  /** The source's own database: a shared source's tables, shared entities, and row tenants. */
  readonly sourcePlacement: ResolvedPlacement;
  readonly reporting: Endpoint | undefined;
  readonly #path: string;
  readonly #sourceSchema: string | undefined;
  /** Schema and row tenants that override no connection all use these. */
  readonly #sharedServers: Servers;

  constructor(
    private readonly name: string,
    private readonly options: TenancyDataSourceOptions,
    private readonly engine: Engine,
  ) {
    this.#path = `dataSources.${name}`;
    this.endpoints = new Endpoints(options, engine, this.#path);
    const { database, schema = (options as { schema?: string }).schema } = this.endpoints.own;
    this.#sourceSchema = engine.defaultSchema && ((schema as string) || engine.defaultSchema);
    this.#sharedServers = this.#servers(
      {},
      this.endpoints.own,
      this.#path,
      this.#sharedDatabase(database),
    );
    const isolation = options.isolation && 'row';
    const servers = isolation
      ? this.#sharedServers
      : this.#servers({}, this.endpoints.own, this.#path, database);
    this.sourcePlacement = this.#resolve(
      { isolation, database, schema: this.#sourceSchema, tenantId: undefined },
      servers,
    );
    if (!options.reportingUrl) return;
    const reporter = this.endpoints.inheritFrom(
      this.endpoints.own,
      options.reportingUrl,
      `${this.#path}.reportingUrl`,
    );
    this.reporting = this.endpoints.create('reporting', {
      ...reporter,
      database: this.#sharedDatabase(database),
    });
  }

  of({ key, tenant, record }: TenantSnapshot): ResolvedPlacement {
    const path = `The tenant "${tenant.id}": ${this.#path}`;
    const given =
      (Object.hasOwn(record.dataSources ?? {}, this.name) && record.dataSources?.[this.name]) || {};
    const isolation = (given.isolation ?? this.options.isolation) as Isolation;
    if (!this.engine.isolations.includes(isolation)) {
      throw invalid(
        `${path}.isolation is "${isolation}", which ${this.options.type} cannot enforce. Use "database".`,
      );
    }
    const stated = given.url ? this.endpoints.parse(given.url, `${path}.url`) : undefined;
    const { username, password } = given;
    const connection = { ...(stated ?? this.endpoints.own), ...defined({ username, password }) };
    const placement = {
      ...this.#locate(key, isolation, given, stated),
      isolation,
      tenantId: tenant.id,
    };
    this.#checkNames(placement, path);

    const overrides = Object.keys(defined(given)).some(
      (field) => field !== 'isolation' && field !== 'schema',
    );
    if (isolation !== 'database' && !overrides)
      return this.#resolve(placement, this.#sharedServers);
    const database =
      isolation === 'database' ? placement.database : this.#sharedDatabase(placement.database);
    return this.#resolve(placement, this.#servers(given, connection, path, database, key));
  }

  /** MySQL chooses the database at each checkout, so those who share a pool connect to none. */
  #sharedDatabase(database: string | undefined): string | undefined {
    return this.engine.defaultSchema || this.engine.embedded ? database : undefined;
  }

  #locate(key: string, isolation: Isolation, given: TenantPlacement, stated?: ConnectionOptions) {
    const standard = `${this.name === 'default' ? 'tenant' : this.name}_${key}`;
    // TypeORM splits a table's path at dots. No id holds a "~", so names stay distinct.
    const dotless = standard.replaceAll('.', '~');
    const { database: ownDatabase } = this.endpoints.own;
    const database = given.database ?? stated?.database;
    if (this.engine.embedded) {
      const inheritFrom = (file: string) => join(dirname(file), standard + extname(file));
      return {
        database:
          database ?? (ownDatabase && ownDatabase !== MEMORY ? inheritFrom(ownDatabase) : MEMORY),
        schema: undefined,
      };
    }
    if (!this.engine.defaultSchema) {
      const named = isolation === 'schema' ? (given.schema ?? given.database) : database;
      return {
        database: named ?? (isolation === 'row' ? ownDatabase : dotless),
        schema: undefined,
      };
    }
    const schema = given.schema ?? (stated?.schema as string | undefined);
    return {
      database: database ?? (isolation === 'database' ? standard : ownDatabase),
      schema: schema ?? (isolation === 'schema' ? dotless : this.#sourceSchema),
    };
  }

  #checkNames({ isolation, database, schema }: Placement, path: string): void {
    const { maxNameLength, defaultSchema, embedded } = this.engine;
    if (embedded) return;
    if (!database && !defaultSchema)
      throw invalid(`${path} has no database. Name one in the source's url.`);
    for (const [field, name] of [
      ['database', database],
      ['schema', schema],
    ] as const) {
      if (name === undefined) continue;
      const fix = `Set ${isolation === 'schema' && !defaultSchema ? 'schema' : field} to another name.`;
      // MySQL names a folder after it, with five bytes for each sign.
      const fitsOnDisk = defaultSchema || name.replace(/\W/g, '@0000').length <= 255;
      if (Buffer.byteLength(name) > maxNameLength || !fitsOnDisk) {
        throw invalid(
          `${path} would have a ${field} name of more than ${maxNameLength} bytes, or too long for the server's disk. Use a shorter id. Or: ${fix}`,
        );
      }
      // TypeORM writes these names into its DDL without escaping them.
      const inTablePaths = field === 'schema' || !defaultSchema;
      if (RESERVED.test(name) || (inTablePaths && /["'`.\\?]/.test(name))) {
        throw invalid(
          `${path}.${field} is reserved, or holds a dot, a quote, a backslash or "?". ${fix}`,
        );
      }
    }
  }

  #servers(
    given: TenantPlacement,
    connection: ConnectionOptions,
    path: string,
    database: string | undefined,
    key = '',
  ): Servers {
    const { endpoints } = this;
    const inherited: Pick<TenantPlacement, 'adminUrl' | 'replicas'> = given.url ? {} : this.options;
    const identityOf = (file = MEMORY) =>
      this.engine.embedded
        ? file === MEMORY
          ? `${MEMORY}${endpoints.prefix}:${key}`
          : resolve(file)
        : undefined;
    const create = (role: PoolRole, options: ConnectionOptions): Endpoint => ({
      ...endpoints.create(role, options, identityOf(options.database)),
      tenant: key || undefined,
    });
    const primary = create('primary', { ...connection, database });
    const adminUrl = given.adminUrl ?? inherited.adminUrl;
    const admin = adminUrl
      ? endpoints.inheritFrom(connection, adminUrl, `${path}.adminUrl`)
      : connection;
    // One URL serves all of a server's tenants, so it cannot name their databases.
    const namesDatabase = database !== undefined && (given.url !== undefined || key === '');
    const replicas = (given.replicas ?? inherited.replicas ?? []).map(
      ({ url, weight = 1 }, index) => {
        const replica = endpoints.inheritFrom(
          { ...connection, database },
          url,
          `${path}.replicas[${index}].url`,
        );
        const options = namesDatabase ? replica : { ...replica, database };
        return { weight, endpoint: create('replica', options) };
      },
    );
    const maintenanceDatabase = admin.database === database ? undefined : admin.database;
    return {
      primary,
      replicas,
      maintenanceDatabase,
      admin: this.engine.embedded ? primary : create('admin', { ...admin, database }),
    };
  }

  #resolve(placement: Placement, servers: Servers): ResolvedPlacement {
    const { database = '', schema = '' } = placement;
    return {
      ...placement,
      ...servers,
      id: `${servers.primary.server}/${this.engine.embedded ? '' : database}/${schema}`,
      bindingSettings: this.engine.bindingSettings(placement, {
        timeoutMs: this.options.statementTimeoutMs,
      }),
      ready: false,
    };
  }
}

function invalid(message: string): TenancyError {
  return new TenancyError('TENANT_INVALID', message);
}
