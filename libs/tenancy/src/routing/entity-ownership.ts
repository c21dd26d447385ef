import { EntitySchema, type EntityMetadata, type EntityTarget, type ObjectLiteral } from 'typeorm';
import { currentRoute } from '../context/route';
import { columnValue } from '../engines/entity-layout';
import { TenancyError } from '../errors';
import type { PinnedDataSource, RoutedDataSource } from './routed-data-source';
import type { Broadcaster, TenantBroadcasterClass } from './tenant-broadcaster';

class ReturnsItsArgument {
  constructor(target: object) {
    return target;
  }
}

/** Puts a private field on an entity: no copy, JSON or comparison shows it, and it costs no map. */
class Origin extends ReturnsItsArgument {
  #view: PinnedDataSource | undefined;

  static of(entity: object): PinnedDataSource | undefined {
    return #view in entity ? entity.#view : undefined;
  }

  static set(entity: object, view: PinnedDataSource): void {
    (#view in entity ? entity : new Origin(entity)).#view = view;
  }
}

function isEntity(value: unknown): value is ObjectLiteral {
  return typeof value === 'object' && value !== null && !(value instanceof Promise);
}

function holdsTenantRows(view: PinnedDataSource, metadata: EntityMetadata): boolean {
  return view.entry !== undefined && !view.source.layout.shared.has(metadata);
}

function refuseForeign(
  entity: object,
  name: string,
  action: string,
  tenant: { key: string; tenant: { id: string } },
): void {
  const origin = Origin.of(entity)?.entry;
  if (!origin || origin.key === tenant.key) return;
  throw new TenancyError(
    'TENANT_LOCKED',
    `${action} as the tenant "${tenant.tenant.id}" was given a ${name} that came from another tenant. Load it as this tenant; to copy it, pass a new object without its id and tenant column.`,
  );
}

/** For the query builders, which write one row and the keys of those that it points at. */
function refuseForeignValues(
  { entry }: PinnedDataSource,
  metadata: EntityMetadata,
  values: ObjectLiteral,
  action: string,
): void {
  if (!entry) return;
  refuseForeign(values, metadata.name, action, entry);
  for (const relation of metadata.relationsWithJoinColumns) {
    const other: unknown = relation.getEntityValue(values);
    if (isEntity(other)) refuseForeign(other, relation.inverseEntityMetadata.name, action, entry);
  }
}

/** Fills the tenant column, or checks what is in it. Returns whether it changed the entity. */
function stampColumn(
  view: PinnedDataSource,
  metadata: EntityMetadata,
  entity: ObjectLiteral,
  fill: boolean,
): boolean {
  const column = view.source.layout.columnOf(metadata);
  const id = column && (view.entry ?? currentRoute()?.entry)?.tenant.id;
  if (!column || id === undefined) return false;
  const own = columnValue(id, column);
  const value: unknown = column.metadata.getEntityValue(entity);
  if (value === undefined || (value === null && fill)) {
    const isNumber = column.kind === 'integer' && column.type !== 'bigint';
    if (fill) column.metadata.setEntityValue(entity, isNumber ? Number(own) : own);
    return fill;
  }
  if (!view.entry || typeof value === 'function' || `${value as string}` === own) return false;
  throw new TenancyError(
    'TENANT_LOCKED',
    `${metadata.name}.${column.metadata.propertyName} must stay that of the current tenant, "${id}". Leave it out, and it is filled in.`,
  );
}

/**
 * Checks what `save` or `remove` is given, and all that it refers to: another tenant's id would
 * name a different row here. Returns what to do once the call has succeeded.
 */
export function beforePersist(
  view: PinnedDataSource,
  action: string,
  args: unknown[],
): (() => void) | undefined {
  const { entry } = view;
  if (!entry) return undefined;
  const [first, second] = args;
  const hasTarget = args.length > 1 && (typeof first !== 'object' || first instanceof EntitySchema);
  const seen = new Set<object>();
  const pending: [EntityMetadata, ObjectLiteral][] = [];
  for (const entity of [hasTarget ? second : first].flat().filter(isEntity)) {
    const target = (hasTarget ? first : entity.constructor) as EntityTarget<ObjectLiteral>;
    if (view.hasMetadata(target)) pending.push([view.getMetadata(target), entity]);
  }
  const saved = pending.filter(
    ([metadata]) => action === 'save' && holdsTenantRows(view, metadata),
  );
  for (const [metadata, entity] of pending) {
    if (seen.has(entity)) continue;
    seen.add(entity);
    refuseForeign(entity, metadata.name, `${action}()`, entry);
    // As part of the key, it decides between an insert and an update.
    if (view.source.layout.columnOf(metadata)?.metadata.isPrimary)
      stampColumn(view, metadata, entity, true);
    for (const relation of metadata.relations) {
      const related = [relation.getEntityValue(entity) as unknown].flat().filter(isEntity);
      for (const other of related) pending.push([relation.inverseEntityMetadata, other]);
    }
  }
  return () => {
    // A plain object that got no generated value holds nothing of this tenant, and may seed another.
    for (const [metadata, entity] of saved) {
      if (metadata.generatedColumns.length > 0 || entity.constructor !== Object)
        Origin.set(entity, view);
    }
  };
}

/** TypeORM tells its broadcaster of every load, insert and update, whichever API made it. */
export function ownershipBroadcaster(Base: TenantBroadcasterClass): TenantBroadcasterClass {
  return class OwnershipBroadcaster extends Base {
    override broadcastLoadEvent(...args: Parameters<Broadcaster['broadcastLoadEvent']>): void {
      const [, metadata, entities] = args;
      if (holdsTenantRows(this.view, metadata)) {
        for (const entity of entities) if (isEntity(entity)) Origin.set(entity, this.view);
      }
      super.broadcastLoadEvent(...args);
    }

    override broadcastBeforeInsertEvent(
      ...args: Parameters<Broadcaster['broadcastBeforeInsertEvent']>
    ): void {
      const [result, metadata, entity] = args;
      if (entity) refuseForeignValues(this.view, metadata, entity, 'An insert');
      // A count makes save() look at the entity again.
      if (entity && stampColumn(this.view, metadata, entity, true)) result.count++;
      super.broadcastBeforeInsertEvent(...args);
    }

    override broadcastBeforeUpdateEvent(
      ...args: Parameters<Broadcaster['broadcastBeforeUpdateEvent']>
    ): void {
      const [, metadata, entity, , changed] = args;
      if (entity) refuseForeignValues(this.view, metadata, entity, 'An update');
      const column = this.view.source.layout.columnOf(metadata)?.metadata;
      if (entity && column && (changed?.includes(column) ?? true))
        stampColumn(this.view, metadata, entity, false);
      super.broadcastBeforeUpdateEvent(...args);
    }
  };
}

/** A lazy relation loads from the tenant that its entity came from, and never under another. */
export function guardLazyRelations(dataSource: RoutedDataSource): void {
  const { relationLoader } = dataSource;
  const RelationLoader = relationLoader.constructor as new (
    dataSource: RoutedDataSource,
  ) => typeof relationLoader;
  // Not async: TypeORM would keep a rejection on the entity, and leave it unhandled too.
  relationLoader.load = (relation, entities, runner, ...rest) => {
    const [entity] = [entities].flat();
    const origin = entity && Origin.of(entity);
    const current = currentRoute()?.entry;
    // With a builder, this is part of a find, which stays with its own tenant.
    if (entity && current && !rest[0]) {
      refuseForeign(
        entity,
        relation.entityMetadata.name,
        `Following ${relation.propertyName}`,
        current,
      );
    }
    const view = origin ?? (runner as { view?: RoutedDataSource } | undefined)?.view ?? dataSource;
    return new RelationLoader(view).load(relation, entities, runner, ...rest);
  };
}
