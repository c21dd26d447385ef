import type { Cluster, Role } from '../support/servers';

/**
 * A database as a managed service gives it: its admin has the rights that docs/migrations.md lists,
 * and no others. On MySQL its name has a capital.
 */
export async function hosted(cluster: Cluster) {
  const { primary, type } = cluster;
  const isPostgres = type === 'postgres';
  const admin = await cluster.createRole('admin', { attributes: isPostgres ? 'CREATEDB' : '' });
  const app = await cluster.createRole('app');
  const suffix = admin.user.slice(-8);
  const database = `${isPostgres ? 'shop' : 'Shop'}_${suffix}`;
  await primary.query(`CREATE DATABASE ${database}${isPostgres ? ` OWNER ${admin.user}` : ''}`);
  for (const name of isPostgres ? [] : [database, `${database}_rows`, 'tenant\\_%'])
    await primary.query(`GRANT ALL ON \`${name}\`.* TO ${admin.user} WITH GRANT OPTION`);
  const urlOf = (role: Role, name = database) => primary.url({ database: name, ...role });
  return {
    database,
    admin,
    app,
    urlOf,
    a: `Acme_${suffix}`,
    b: `Globex_${suffix}`,
    source: { type, url: urlOf(app), adminUrl: urlOf(admin) },
    /** As the superuser, unless a role is given. */
    sql: (text: string, role?: Role) => primary.query(text, [], { database, ...role }),
  };
}
