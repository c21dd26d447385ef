import type { Table } from 'typeorm';
import type { AdminSession } from './administration';

/**
 * Shows TypeORM's schema builder each tenant column with its entity's default. The library sets
 * another, so every index and foreign key on the column would be rebuilt at each `synchronize`.
 */
export function hideTenantDefaults({ runner, layout, placement }: AdminSession): void {
  if (!placement.isolation) return;
  // This runner belongs to the admin session alone, and ends with it.
  const { driver } = runner.connection;
  const getTables = runner.getTables.bind(runner);
  runner.getTables = async (paths): Promise<Table[]> => {
    const tables = await getTables(paths);
    for (const { name, column } of layout.tenantTables) {
      const table = tables.find((each) => driver.parseTableName(each).tableName === name);
      const found = column && table?.findColumnByName(column.name);
      if (found) found.default = driver.normalizeDefault(column.metadata);
    }
    return tables;
  };
}
