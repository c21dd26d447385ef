// Gives each placement its own instance of each migration. TypeORM makes one for the whole data
// source, and what that kept in a field, such as its runner or rows, would reach the next tenant.

import type { DataSourceOptions, MigrationInterface } from 'typeorm';
import type { NamedDataSource } from '../sources/named-data-source';

type MigrationClass = new () => MigrationInterface;

/** A function in a glob's file may return a plain object, which has no class to ask. */
function another(migration: MigrationInterface): MigrationInterface {
  const { constructor } = migration;
  return constructor === Object ? { ...migration } : new (constructor as MigrationClass)();
}

export function newMigrations(
  { dataSource, options }: NamedDataSource,
  kind: 'migrations' | 'sharedMigrations',
): MigrationInterface[] {
  const given: DataSourceOptions['migrations'] = options[kind];
  // TypeORM puts the listed classes first, and then those of the globs.
  const listed = Object.values(given ?? []).filter(
    (each) => typeof each === 'function',
  ) as MigrationClass[];
  return dataSource[kind].map((migration, at) =>
    listed[at] ? new listed[at]() : another(migration),
  );
}
