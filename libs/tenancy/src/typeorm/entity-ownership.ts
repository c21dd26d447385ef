// Keeps an entity object with the tenant that loaded or saved it, and fills in the tenant column.
// Another tenant cannot use it: there its id would name a different row.

import { EntitySchema, type EntityMetadata, type EntityTarget, type ObjectLiteral } from 'typeorm';
import { currentContext } from '../context/context';
import { EntityOrigin } from '../context/entity-origin';
import { columnValue } from '../engines/entity-layout';
import { TenancyError } from '../errors';
import type { PinnedDataSource } from '../sessions/pinned-data-source';
import { isSameTenant, type TenantSnapshot } from '../tenants/tenant-snapshot';
import type { Pinnable } from './pinnable';

const GUARDED = Symbol('tenancy.guarded');

function isEntity(value: unknown): value is ObjectLiteral {
  return typeof value === 'object' && value !== null && !(value instanceof Promise);
}

function holdsTenantRows(pinned: PinnedDataSource, metadata: EntityMetadata): boolean {
  return pinned.snapshot !== undefined && !pinned.source.layout.shared.has(metadata);
}

/** Throws `TENANT_LOCKED` if the entity came from another tenant. */
export function refuseForeign(
  entity: object,
  name: string,
  action: string,
  tenant: TenantSnapshot,
): void {
  const origin = EntityOrigin.of(entity)?.snapshot;
  if (!origin || isSameTenant(origin, tenant)) return;
  throw new TenancyError(
    'TENANT_LOCKED',
    `${action} as the tenant "${tenant.tenant.id}" was given a ${name} that came from another tenant. Load it as this tenant; to copy it, pass a new object without its id and tenant column.`,
  );
}

/** The entities that a tenant loaded or saved, at any depth of criteria, find operators and arrays. */
export function entitiesIn(value: unknown): object[] {
  const found: object[] = [];
  let pending: Set<object> | undefined;
  const visit = (object: object): void => {
    if (EntityOrigin.of(object)) found.push(object);
    else if (!ArrayBuffer.isView(object))
      for (const each of Object.values(object))
        if (isEntity(each)) (pending ??= new Set()).add(each);
  };
  if (isEntity(value)) visit(value);
  if (pending) for (const object of pending) visit(object);
  return found;
}

/** Throws `TENANT_LOCKED` if one of `entities` came from another tenant than that of `dataSource`. */
export function refuseAnyForeign(
  dataSource: Pinnable,
  entities: readonly object[],
  action: string,
): void {
  const tenant = entities.length > 0 && dataSource.tryPinToContext()?.snapshot;
  if (!tenant) return;
  for (const entity of entities) {
    const name = entity.constructor === Object ? 'row' : entity.constructor.name;
    refuseForeign(entity, name, action, tenant);
  }
}

/** Rows of one entity and all that their relations hold, each with its metadata. */
export function withRelated(
  metadata: EntityMetadata,
  rows: unknown,
  found = new Map<ObjectLiteral, EntityMetadata>(),
): Map<ObjectLiteral, EntityMetadata> {
  const pending = [rows].flat().map((row): [unknown, EntityMetadata] => [row, metadata]);
  for (const [row, own] of pending) {
    if (!isEntity(row) || found.has(row)) continue;
    found.set(row, own);
    for (const relation of own.relations) {
      for (const other of [relation.getEntityValue(row) as unknown].flat())
        pending.push([other, relation.inverseEntityMetadata]);
    }
  }
  return found;
}

/** Fills the tenant column, or checks what is in it. Returns whether it changed the entity. */
function stampColumn(
  pinned: PinnedDataSource,
  metadata: EntityMetadata,
  entity: ObjectLiteral,
  fill: boolean,
): boolean {
  const column = pinned.source.layout.columnOf(metadata);
  const id = column && (pinned.snapshot ?? currentContext()?.snapshot)?.tenant.id;
  if (!column || id === undefined) return false;
  const own = columnValue(id, column);
  const value: unknown = column.metadata.getEntityValue(entity);
  if (value === undefined || (value === null && fill)) {
    const isNumber = column.kind === 'integer' && column.type !== 'bigint';
    if (fill) column.metadata.setEntityValue(entity, isNumber ? Number(own) : own);
    return fill;
  }
  if (!pinned.snapshot || typeof value === 'function' || `${value as string}` === own) return false;
  throw new TenancyError(
    'TENANT_LOCKED',
    `${metadata.name}.${column.metadata.propertyName} must stay that of the current tenant, "${id}". Leave it out, and it is filled in.`,
  );
}

/**
 * Checks what `save` or `remove` is given, and all that it refers to. Returns a function to call
 * once that has succeeded.
 */
export function beforePersist(
  pinned: PinnedDataSource,
  action: string,
  args: unknown[],
): (() => void) | undefined {
  const { snapshot } = pinned;
  if (!snapshot) return undefined;
  const [first, second] = args;
  const hasTarget = args.length > 1 && (typeof first !== 'object' || first instanceof EntitySchema);
  const pending: [EntityMetadata, ObjectLiteral][] = [];
  for (const entity of [hasTarget ? second : first].flat().filter(isEntity)) {
    const target = (hasTarget ? first : entity.constructor) as EntityTarget<ObjectLiteral>;
    if (pinned.hasMetadata(target)) pending.push([pinned.getMetadata(target), entity]);
  }
  const saved = pending.filter(
    ([metadata]) => action === 'save' && holdsTenantRows(pinned, metadata),
  );
  const reached = new Map<ObjectLiteral, EntityMetadata>();
  for (const [metadata, entity] of pending) withRelated(metadata, entity, reached);
  for (const [entity, metadata] of reached) {
    refuseForeign(entity, metadata.name, `${action}()`, snapshot);
    // A tenant column in the primary key is filled now, as the key decides between insert and
    // update.
    if (pinned.source.layout.columnOf(metadata)?.metadata.isPrimary)
      stampColumn(pinned, metadata, entity, true);
  }
  return () => {
    // A plain object that got no generated value is not marked, so it can seed other tenants too.
    for (const [metadata, entity] of saved) {
      if (metadata.generatedColumns.length > 0 || entity.constructor !== Object)
        EntityOrigin.set(entity, pinned);
    }
  };
}

/** Records the tenant that entities were loaded from. */
export function afterLoad(
  pinned: PinnedDataSource,
  metadata: EntityMetadata,
  entities: unknown[],
): void {
  const isTenants = holdsTenantRows(pinned, metadata);
  if (pinned.snapshot && entities.length > 0)
    currentContext()?.requestState.use(isTenants ? 'tenant' : 'shared entity');
  if (!isTenants) return;
  for (const entity of entities) if (isEntity(entity)) EntityOrigin.set(entity, pinned);
}

/** Checks a row that is about to be inserted. Returns whether it filled in the tenant column. */
export function beforeInsert(
  pinned: PinnedDataSource,
  metadata: EntityMetadata,
  entity: ObjectLiteral,
): boolean {
  if (pinned.snapshot) refuseForeign(entity, metadata.name, 'An insert', pinned.snapshot);
  return stampColumn(pinned, metadata, entity, true);
}

/** Checks the values of an update. Without `changed`, any column may have changed. */
export function beforeUpdate(
  pinned: PinnedDataSource,
  metadata: EntityMetadata,
  entity: ObjectLiteral,
  changed: EntityMetadata['columns'] | undefined,
): void {
  if (pinned.snapshot) refuseForeign(entity, metadata.name, 'An update', pinned.snapshot);
  const column = pinned.source.layout.columnOf(metadata)?.metadata;
  if (column && (changed?.includes(column) ?? true)) stampColumn(pinned, metadata, entity, false);
}

/** Guards an active record's `reload()`, which would fill it with the current tenant's row. */
export function guardReload({ name, prototype }: { name: string; prototype: object }): void {
  const { reload } = prototype as { reload?: () => Promise<void> };
  if (!reload || GUARDED in reload) return;
  async function guarded(this: object): Promise<void> {
    const snapshot = currentContext()?.snapshot;
    if (snapshot) refuseForeign(this, name, 'reload()', snapshot);
    await reload?.call(this);
  }
  const value = Object.assign(guarded, { [GUARDED]: true });
  Object.defineProperty(prototype, 'reload', { value, writable: true, configurable: true });
}
