// An app with a random schema, in which one tenant travels and its twin stays. Both get the same writes.
import { createHash } from 'node:crypto';
import {
  type Isolation,
  type TenancyDataSourceOptions,
  tenantTable,
  TenantTransfer,
} from 'nestjs-typeorm-tenancy';
import { hosted } from '../../managed/hosted';
import { KEY, start } from '../../provisioning/world';
import type { Cluster } from '../../support/servers';
import { trustCreators } from '../world';
import { type Dump, dump, type Place } from './dump';
import { entitiesOf, migrationOf } from './migration';
import type { Schema } from './random-schema';
import type { Write } from './random-writes';

export interface Tenant {
  readonly id: string;
  readonly isolation: Isolation;
}

export type TwinApp = Awaited<ReturnType<typeof newTwinApp>>;

/** The app's tables, also under the names that a move gives them. */
const APP_TABLE = /^["`]?(?:tenancy_kept_)?(?:t\d|audit)/;

/** A long value is compared by its digest, which keeps a failure's report short. */
const shortened = (text: string) =>
  text.replace(
    /[^\t,]{400,}/g,
    (long) => `<${long.length} bytes, ${createHash('md5').update(long).digest('hex')}>`,
  );

export async function newTwinApp(cluster: Cluster, schema: Schema) {
  const { type, primary } = cluster;
  const isPostgres = type === 'postgres';
  await trustCreators(cluster);
  const host = await hosted(cluster);
  const source = {
    ...host.source,
    isolation: schema.allowsRows ? 'row' : 'schema',
    entities: entitiesOf(schema),
    migrations: [migrationOf(schema)],
    migrationsRun: true,
  } as TenancyDataSourceOptions;
  const url = primary.url({ database: await cluster.createDatabase('registry') });
  const app = await start({
    tenants: tenantTable({ dataSource: 'registry', keys: [KEY] }),
    dataSources: { registry: { type, url, entities: [] }, default: source },
  });

  const nameOf = ({ id, isolation }: Tenant) => `tenant_${id}_${isolation}`;

  function placeOf(tenant: Tenant): Place {
    if (tenant.isolation === 'row') return { database: host.database };
    const isSchema = isPostgres && tenant.isolation === 'schema';
    return isSchema
      ? { database: host.database, schema: nameOf(tenant) }
      : { database: nameOf(tenant) };
  }

  const query = ({ id }: Tenant, sql: string) =>
    app.as(id, () => app.db.query<Record<string, unknown>[]>(sql));

  return {
    manager: app.manager,
    transfer: app.app.get(TenantTransfer),
    query,

    /** The ids are unique on the server. */
    tenant: (name: string, isolation: Isolation): Tenant => ({
      id: `${name}_${host.database.slice(-8)}`,
      isolation,
    }),

    dataSourcesOf(tenant: Tenant) {
      const { isolation } = tenant;
      return {
        default: isolation === 'row' ? { isolation } : { isolation, [isolation]: nameOf(tenant) },
      };
    },

    async write(tenant: Tenant, [first, ...more]: Write): Promise<void> {
      if (first === undefined) return;
      if (more.length === 0) return void (await query(tenant, first));
      await app.as(tenant.id, () =>
        app.db.transaction(async (manager) => {
          for (const sql of [first, ...more]) await manager.query(sql);
        }),
      );
    },

    /** Runs SQL as the superuser, in a tenant's placement. */
    operate(tenant: Tenant, sql: string) {
      const { database, schema: name = 'public' } = placeOf(tenant);
      return primary.query(isPostgres ? `SET search_path = ${name}; ${sql}` : sql, [], {
        database,
      });
    },

    async exists(tenant: Tenant): Promise<boolean> {
      const { database, schema: name = database } = placeOf(tenant);
      const catalog =
        isPostgres && name === database
          ? 'SELECT datname AS name FROM pg_database'
          : 'SELECT schema_name AS name FROM information_schema.schemata';
      return (await host.sql(catalog)).some((row) => row.name === name);
    },

    dump: (tenant: Tenant) => dump(cluster, placeOf(tenant)),

    /** A tenant's rows in a dump, without its id. In a placement of its own, all rows are its. */
    rowsIn({ rows }: Dump, { id, isolation }: Tenant): string[] {
      return rows
        .filter(
          ({ table, text }) =>
            APP_TABLE.test(table) && (isolation !== 'row' || text.startsWith(id)),
        )
        .map(({ table, text }) => `${table}: ${shortened(text.replace(id, '<id>'))}`)
        .sort();
    },

    /** The definitions in a dump, without the names of the tenant and its placement. */
    definitionsIn({ definitions }: Dump, tenant: Tenant): string[] {
      return (
        definitions
          .map((each) =>
            each.trim().replaceAll(nameOf(tenant), '<place>').replaceAll(tenant.id, '<id>'),
          )
          .map((each) => each.replace(/"key":"\w+","creation":"[\w-]+"/, '<creation>'))
          // MySQL keeps a trigger's text as it was typed, and a move types its head again.
          .map((each) => each.replace(/TRIGGER `?(\w+)`? (.*? FOR EACH ROW)\s+/, 'TRIGGER $1 $2 '))
          .sort()
      );
    },
  };
}
