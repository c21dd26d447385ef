// The SQL of `clear()` where TRUNCATE cannot be used. A DELETE obeys the row policies, so it leaves
// other tenants' rows alone.

import type { DataSource } from 'typeorm';

/** The table, and every entity's table that TRUNCATE CASCADE would reach from it. */
function withReferringTables({ entityMetadatas }: DataSource, tablePath: string): string[] {
  const keys = entityMetadatas.flatMap(({ foreignKeys }) => foreignKeys);
  const paths = new Set([tablePath]);
  for (const path of paths) {
    for (const key of keys)
      if (key.referencedEntityMetadata.tablePath === path) paths.add(key.entityMetadata.tablePath);
  }
  return [...paths];
}

/** With `cascade`, all tables are emptied by one statement, so foreign keys may form a circle. */
export function deleteAll(dataSource: DataSource, tablePath: string, cascade: boolean): string {
  const [own, ...others] = (cascade ? withReferringTables(dataSource, tablePath) : [tablePath])
    .map((path) => path.split('.').map((part) => dataSource.driver.escape(part)))
    .map((parts) => `DELETE FROM ${parts.join('.')}`);
  const before = others.map((sql, index) => `tenancy_${index} AS (${sql})`).join(', ');
  return before ? `WITH ${before} ${own}` : `${own}`;
}
