import type { Driver } from 'typeorm';
import type { AdminSession } from './administration';

/**
 * A tenant column's default is the library's, so no entity states it. `synchronize` would take it
 * for a change, and rebuild every index and foreign key on the column at each boot.
 */
export function hideTenantDefaults({ runner, layout, placement }: AdminSession): void {
  if (!placement.isolation) return;
  // The site's own view of the driver, which ends with the visit.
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
