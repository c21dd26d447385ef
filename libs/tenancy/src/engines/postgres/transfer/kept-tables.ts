// The tables that hold a moved row tenant's old rows on PostgreSQL. Their columns are text, so that
// they keep no migration from changing or dropping a type.
import { keptRowsPrefix } from '../../library-objects';
import type { KeptTables } from '../../transfer/transfer-engine';
import { changeTable } from '../locking';
import { identifier, literal } from '../quoting';
import { ADMIN_POLICY, IS_ADMIN } from '../row-policies';
import { tablesStarting } from './move-tables';
import type { PostgresReader } from './postgres-reader';

export function postgresKeptTables(reader: PostgresReader): KeptTables {
  const { sql } = reader;
  const { placement } = reader.link;
  const oidOf = (name: string) => `${literal(reader.fullName({ name }))}::regclass`;

  return {
    list: () => tablesStarting(sql, placement, keptRowsPrefix(placement.tenantId)),

    commentOn: async (name) =>
      String(await reader.values([`SELECT obj_description(${oidOf(name)}, 'pg_class')`])),

    create(name, { columns }, comment) {
      const kept = reader.fullName({ name });
      const isOwner = `(SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = ${oidOf(name)})`;
      // Whatever is granted, only the owner sees a row, and only as the admin role.
      return changeTable(sql, name, [
        `CREATE TABLE ${kept} (${columns.map((_, at) => `c${at} text`).join(', ')})`,
        `ALTER TABLE ${kept} REPLICA IDENTITY FULL, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`,
        `CREATE POLICY ${ADMIN_POLICY} ON ${kept} USING (${IS_ADMIN} AND ${isOwner})`,
        `COMMENT ON TABLE ${kept} IS ${literal(comment)}`,
      ]);
    },

    drop: (name) => changeTable(sql, name, [`DROP TABLE IF EXISTS ${reader.fullName({ name })}`]),

    // Foreign keys are checked at the end of a statement, so one statement fills all tables.
    async copyBack(pairs) {
      const steps = pairs.map(({ table, kept }, index) => {
        const names = table.columns.map(({ name }) => identifier(name));
        const values = table.columns.map(({ type }, at) => `c${at}::${type}`);
        return `step${index} AS (INSERT INTO ${reader.fullName(table)} (${names.join(', ')}) OVERRIDING SYSTEM VALUE
          SELECT ${values.join(', ')} FROM ${reader.fullName(kept)})`;
      });
      await sql(`WITH ${steps.join(', ')} SELECT`);
    },
  };
}
