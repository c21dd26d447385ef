// The checks that refuse entities which an isolation cannot keep apart by tenant. They run at boot
// and for each tenant's placement, before any statement. Each problem names the entity and the fix.

import type { Engine } from '../engines/engine';
import { type EntityLayout, fitsColumn } from '../engines/entity-layout';
import { IN_MEMORY } from '../engines/naming';
import type { ResolvedPlacement } from './placements';

/** Why a data source's entities cannot work under any isolation. */
export function entityProblems(layout: EntityLayout, engine: Engine): string[] {
  const { entityMetadatas } = layout.dataSource;
  const namingDatabase = entityMetadatas.filter(
    (entity) => engine.naming.usesEntityDatabase && entity.database && !layout.shared.has(entity),
  );
  return [
    ...namingDatabase.map(
      ({ name }) =>
        `${name} names a database, so all tenants would share its table. Remove that, or use a shared named source`,
    ),
    ...[...layout.shared].flatMap((entity) => {
      const twin = layout.tenantTables.find(({ name }) => name === entity.tableName)?.metadata;
      if (twin && twin.schema === entity.schema) {
        return `${entity.name} is a @SharedEntity() but has the table of ${twin.name}, which is not. Mark both or neither`;
      }
      return layout.columnOf(entity)
        ? `${entity.name} has both @SharedEntity() and @TenantColumn(), its own or inherited. Keep one of them`
        : [];
    }),
    ...layout
      .sharedPointingAtTenants()
      .map(
        ({ name }) =>
          `${name} is a @SharedEntity() but refers to a tenant's table. Put the join column on the tenant's side`,
      ),
    ...layout.tenantTables.flatMap(({ metadata, column }) =>
      column && !column.kind
        ? [
            `${metadata.name}.${column.metadata.propertyName} is a @TenantColumn() of type ${column.type}. Use text, uuid or integer`,
          ]
        : [],
    ),
  ];
}

/** Why they cannot work in one placement. */
export function placementProblems(
  layout: EntityLayout,
  placement: ResolvedPlacement,
  sourcePlacement: ResolvedPlacement,
): string[] {
  const problems: string[] = [];
  const [shared] = layout.shared;
  const reachesSource =
    placement.isolation !== 'database' &&
    placement.primary.server === sourcePlacement.primary.server &&
    (placement.database === sourcePlacement.database ||
      (placement.isolation === 'schema' && !placement.schema));
  const { inProcess } = placement.primary;
  // A database in memory is a test's, and gets its own copy of each shared table.
  const inMemory = inProcess && placement.database === IN_MEMORY;
  if (shared && !reachesSource && !inMemory) {
    const inTests = inProcess ? `, or in a test use the database "${IN_MEMORY}"` : '';
    problems.push(
      `it has a database of its own, which cannot reach the @SharedEntity() ${shared.name}. Move that entity to a named source with no isolation${inTests}`,
    );
  }
  if (placement.isolation === 'database') return problems;

  for (const entity of layout.dataSource.entityMetadatas) {
    const { name, schema } = entity;
    if (!schema || layout.shared.has(entity)) continue;
    if (placement.isolation === 'schema') {
      problems.push(
        `${name} names the schema "${schema}", so all tenants would share its table. Remove that, or mark it @SharedEntity()`,
      );
    } else if (placement.schema && schema !== placement.schema) {
      problems.push(
        `${name} names the schema "${schema}", but row tenants' tables are protected in "${placement.schema}". Remove that, or set the source's schema option`,
      );
    }
  }
  if (placement.isolation !== 'row') return problems;

  const { tenantId } = placement;
  for (const { metadata, column } of layout.tenantTables) {
    if (!column && !metadata.isJunction) {
      problems.push(
        `${metadata.name} has neither @TenantColumn() nor @SharedEntity(). Add one of them`,
      );
    } else if (column && tenantId !== undefined && !fitsColumn(tenantId, column)) {
      const form = {
        uuid: 'a uuid in lower case',
        integer: 'an integer with no leading zero',
        text: 'short enough',
      };
      return [
        `its id must be ${form[column.kind ?? 'text']} to fit ${metadata.name}.${column.metadata.propertyName} (${column.type}). Change the id, or give the tenant a schema`,
      ];
    }
  }
  return problems;
}
