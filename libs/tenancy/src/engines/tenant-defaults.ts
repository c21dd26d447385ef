import type { Driver } from 'typeorm';
import type { AdminSession } from './administration';

/**
 * Hides a tenant column's default from `synchronize`. The library sets that default and no entity
 * states it, so every index and foreign key on the column would be rebuilt at each boot.
 */
export function hideTenantDefaults({ runner, layout, placement }: AdminSession): void {
  if (!placement.isolation) return;
  // This driver object belongs to the admin session alone, and ends with it.
  const { driver } = runner.connection;
  const findChanged = driver.findChangedColumns.bind(driver);
  const findChangedColumns: Driver['findChangedColumns'] = (tableColumns, columns) => {
    const own = columns[0] && layout.columnOf(columns[0].entityMetadata);
    const asStated = tableColumns.map((column) =>
      column.name === own?.name
        ? Object.assign(column.clone(), { default: driver.normalizeDefault(own.metadata) })
        : column,
    );
    return findChanged(asStated, columns);
  };
  Object.assign(driver, { findChangedColumns });
}
