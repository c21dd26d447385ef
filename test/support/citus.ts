import { randomBytes } from 'node:crypto';
import type { TenancyDataSourceOptions } from 'nestjs-typeorm-tenancy';
import { postgresDialect } from '../../scripts/servers/postgres-dialect';

/** The URL of a Citus coordinator with two workers or more, as the role that installed Citus. */
export const CITUS_URL = process.env.CITUS_URL;

// Two suites cannot change the database's grants at once.
const IN_TURN = 'SELECT pg_advisory_xact_lock(1)';

/**
 * Two roles of a test's own in the cluster's database, since Citus is set up for each database.
 * @param sharding The admin's new schemas go to the workers.
 * @param asInstaller The admin is the role that installed Citus. No other can migrate in a transaction.
 */
export async function citusSandbox({ sharding = false, asInstaller = false }) {
  const root = (text: string, values?: unknown[]) =>
    postgresDialect.query(CITUS_URL!, text, values);
  const suffix = randomBytes(3).toString('hex');
  const password = randomBytes(12).toString('hex');
  const [app, admin] = [`app_${suffix}`, `admin_${suffix}`];
  const urlOf = (username: string) =>
    Object.assign(new URL(CITUS_URL!), { username, password }).href;
  const [{ database, installer } = {}] = await root(
    'SELECT quote_ident(current_database()) AS database, quote_ident(current_user) AS installer',
  );
  for (const role of [app, admin]) await root(postgresDialect.createRoleSql(role, password));
  await root(`${IN_TURN}; GRANT CREATE ON DATABASE ${database as string} TO ${admin}`);
  const adminUrl = new URL(asInstaller ? CITUS_URL! : urlOf(admin));
  if (sharding) adminUrl.searchParams.set('options', '-ccitus.enable_schema_based_sharding=on');
  return {
    root,
    asAdmin: (text: string) => postgresDialect.query(adminUrl.href, text),
    id: (name: string) => `${name}-${suffix}`,
    source: (options: TenancyDataSourceOptions = {}) =>
      ({
        type: 'postgres',
        url: urlOf(app),
        adminUrl: adminUrl.href,
        synchronize: true,
        migrationsTransactionMode: asInstaller ? 'all' : 'none',
        ...options,
      }) as TenancyDataSourceOptions,
    /** For each schema of this sandbox, the workers that have its tables. A table on none gives null. */
    async workers() {
      const rows = await root(
        `SELECT array_agg(DISTINCT nodename || ':' || nodeport) AS workers
         FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace AND nspname ~ $1
         LEFT JOIN (pg_dist_shard JOIN pg_dist_placement USING (shardid) JOIN pg_dist_node USING (groupid))
           ON logicalrelid = c.oid AND groupid <> 0
         WHERE relkind = 'r' GROUP BY nspname`,
        [suffix],
      );
      return rows.map(({ workers }) => workers as (string | null)[]);
    },
    async remove() {
      const schemas = await root(
        'SELECT oid::regnamespace::text AS name FROM pg_namespace WHERE nspname ~ $1',
        [suffix],
      );
      for (const { name } of schemas) await root(`DROP SCHEMA ${name as string} CASCADE`);
      // These are the first admin's that has needed them, and the next test has another.
      await root('DROP SCHEMA IF EXISTS tenancy_outbox, tenancy_left CASCADE');
      // Citus 14.0 crashes on TO CURRENT_USER.
      await root(`REASSIGN OWNED BY ${admin} TO ${installer as string}`);
      await root(`${IN_TURN}; REVOKE ALL ON DATABASE ${database as string} FROM ${admin}`);
      await root(`DROP ROLE ${app}, ${admin}`);
    },
  };
}

export type CitusSandbox = Awaited<ReturnType<typeof citusSandbox>>;
