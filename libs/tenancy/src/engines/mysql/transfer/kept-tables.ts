// The tables that hold a moved row tenant's old rows on MySQL and MariaDB. They have no view, so the
// runtime account cannot reach them.
import { keptRowsPrefix } from '../../library-objects';
import type { KeptTables } from '../../transfer/transfer-engine';
import { about } from '../information-schema';
import { changeTable } from '../locking';
import { identifier, literal } from '../quoting';
import type { MysqlReader } from './mysql-reader';

export function mysqlKeptTables(reader: MysqlReader): KeptTables {
  const { sql } = reader;
  const named = async (column: string, start: string) =>
    (await about(reader.catalog, 'TABLES', column, `AND TABLE_NAME LIKE '${start}%'`)).map(String);

  return {
    list: () => named('TABLE_NAME', keptRowsPrefix(reader.link.placement.tenantId)),

    commentOn: async (name) => String(await named('TABLE_COMMENT', name)),

    // A server may demand a primary key.
    async create(name, { columns }, comment) {
      const list = columns.map(({ type }, at) => `c${at} ${type} NULL`);
      await sql(
        `CREATE TABLE ${name} (entry bigint AUTO_INCREMENT PRIMARY KEY, ${list.join(', ')}) ENGINE = InnoDB COMMENT ${literal(comment)}`,
      );
    },

    drop: (name) => changeTable(sql, name, `DROP TABLE IF EXISTS ${identifier(name)}`),

    async copyBack(pairs) {
      for (const { table, kept } of pairs) {
        const names = table.columns.map(({ name }) => identifier(name));
        await sql(
          `INSERT INTO ${reader.fullName(table)} (${names.join(', ')}) SELECT ${names.map((_, at) => `c${at}`).join(', ')} FROM ${reader.fullName(kept)}`,
        );
      }
    },
  };
}
