// The two entity decorators. They only store metadata, which `EntityLayout` reads at boot.

import 'reflect-metadata';
import { Column, type ColumnOptions, getMetadataArgsStorage } from 'typeorm';

const TENANT_COLUMN = Symbol('tenancy.tenantColumn');
const SHARED_ENTITY = Symbol('tenancy.sharedEntity');

/**
 * Marks the column (text, uuid or integer) that tells tenants' rows apart under row isolation. The
 * library fills it in. It also declares the column, with `options`, unless `@Column()` or
 * `@PrimaryColumn()` on the same property does.
 *
 * @example
 * ```ts
 * @Entity()
 * class Order {
 *   @PrimaryGeneratedColumn() id!: number;
 *   @TenantColumn() tenantId!: string;
 * }
 * ```
 */
export function TenantColumn(options: ColumnOptions = {}): PropertyDecorator {
  return (prototype, property) => {
    const entity = prototype.constructor;
    Reflect.defineMetadata(TENANT_COLUMN, property, entity);
    const { columns } = getMetadataArgsStorage();
    const declarations = () => columns.filter((column) => column.propertyName === property);
    if (declarations().some((column) => column.target === entity)) return;

    const reflected: unknown = Reflect.getMetadata('design:type', prototype, property);
    Column({ type: reflected === Number ? Number : String, ...options })(prototype, property);
    // TypeORM takes a property's first declaration, and a @Column() above this one is yet to come.
    // Decorators of one property run back to back, so it would be the very next entry.
    const position = columns.length - 1;
    const ours = columns[position];
    const superseded = () =>
      columns[position + 1]?.propertyName === property &&
      Object.getOwnPropertyDescriptor(columns[position + 1], 'target')?.value === entity;
    Object.defineProperty(ours, 'target', { get: () => (superseded() ? TenantColumn : entity) });
  };
}

/**
 * Marks an entity whose one table all tenants share, under schema or row isolation.
 *
 * @example
 * ```ts
 * @Entity()
 * @SharedEntity()
 * class Country {
 *   @PrimaryColumn() code!: string;
 * }
 * ```
 */
export function SharedEntity(): ClassDecorator {
  return (entity) => Reflect.defineMetadata(SHARED_ENTITY, true, entity);
}

export function tenantPropertyOf(target: unknown): string | undefined {
  if (typeof target !== 'function') return undefined;
  return Reflect.getMetadata(TENANT_COLUMN, target) as string | undefined;
}

export function isMarkedShared(target: unknown): boolean {
  return typeof target === 'function' && Reflect.hasMetadata(SHARED_ENTITY, target);
}
