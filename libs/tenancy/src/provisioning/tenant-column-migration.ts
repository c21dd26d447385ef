// Works out the migration that gives existing tables their tenant column, filled with the first
// tenant's id. It touches only that column and the keys that the entities put it in.

import {
  type EntityMetadata,
  type MigrationInterface,
  type QueryRunner,
  type Table,
  TableColumn,
} from 'typeorm';
import type { Adoption, Key } from '../engines/adoption';
import type { TenantColumn } from '../engines/entity-layout';
import type { PinnedAdminSession } from './admin-session';

/** The statements for one table. They are skipped where a run that was cut short has made them. */
export interface ColumnStep {
  readonly table: string;
  readonly column: string;
  /** The step adds the column. Otherwise it fills one that is there. */
  readonly adds: boolean;
  readonly up: string[];
  readonly down: string[];
  /** The names of the keys that it replaces. */
  readonly replaced: string[];
}

function keysOfEntity({ uniques, indices }: EntityMetadata): Key[] {
  const names = ({ columns }: Pick<EntityMetadata, 'columns'>) =>
    columns.map((each) => each.databaseName);
  return [
    ...uniques.map((key) => ({
      name: key.name,
      columns: names(key),
      unique: true,
      isConstraint: true,
    })),
    ...indices
      .filter(({ synchronize }) => synchronize)
      .map((key) => ({
        name: key.name,
        columns: names(key),
        unique: key.isUnique,
        where: key.where,
      })),
  ];
}

function keysOfTable({ uniques, indices }: Table): Key[] {
  return [
    ...uniques.map(({ name = '', columnNames }) => ({
      name,
      columns: columnNames,
      unique: true,
      isConstraint: true,
    })),
    ...indices.map(({ name = '', columnNames, isUnique, where }) => ({
      name,
      columns: columnNames,
      unique: isUnique,
      where,
    })),
  ];
}

function typeOf(
  { pinned: { driver } }: PinnedAdminSession,
  { metadata, name, type }: TenantColumn,
): string {
  const full = driver.createFullType(
    new TableColumn({ name, type, length: driver.getColumnLength(metadata) }),
  );
  return `${full}${metadata.unsigned ? ' UNSIGNED' : ''}${metadata.isNullable ? '' : ' NOT NULL'}`;
}

/** The steps for the tables that exist, and lack their tenant column or have rows without a tenant. */
export async function columnSteps(
  admin: PinnedAdminSession,
  adoption: Adoption,
  id: string,
): Promise<ColumnStep[]> {
  const { runner, layout, sql, pinned } = admin;
  // No tenant id holds a quote or a backslash.
  const value = `'${id}'`;
  const steps: ColumnStep[] = [];
  for (const { name: table, column, metadata } of layout.tenantTables) {
    const found = column && (await runner.getTable(metadata.tablePath));
    if (!found) continue;
    const step = { table, column: column.name };
    if (found.findColumnByName(column.name)) {
      const [from, own] = [table, column.name].map((name) => pinned.driver.escape(name));
      const where = `WHERE ${own} IS NULL${column.kind === 'text' ? ` OR ${own} = ''` : ''}`;
      const up = [`UPDATE ${from} SET ${own} = ${value} ${where}`];
      if ((await sql(`SELECT 1 FROM ${from} ${where} LIMIT 1`)).length > 0)
        steps.push({ ...step, adds: false, up, down: [], replaced: [] });
      continue;
    }
    const wanted = keysOfEntity(metadata);
    const added = wanted.filter(({ columns }) => columns.includes(column.name));
    const others = ({ columns }: Key) =>
      String(columns.filter((name) => name !== column.name).sort());
    const dropped = keysOfTable(found).filter(
      (old) =>
        added.some(
          (key) =>
            key.name === old.name || (key.unique === old.unique && others(key) === others(old)),
        ) && !wanted.some((key) => key.name === old.name && !added.includes(key)),
    );
    const kept = keysOfTable(found).filter((key) => !dropped.some(({ name }) => name === key.name));
    const forForeignKeys = found.foreignKeys.flatMap(({ name = '', columnNames: columns }) => {
      const leads = (key: Key) => columns.every((each, index) => key.columns[index] === each);
      return dropped.some(leads) && !kept.some(leads) ? { name, columns, unique: false } : [];
    });
    const definition = `${typeOf(admin, column)} DEFAULT ${value}`;
    const statements = adoption.addColumn({ ...step, definition, added, dropped, forForeignKeys });
    steps.push({ ...step, ...statements, adds: true, replaced: dropped.map(({ name }) => name) });
  }
  return steps;
}

/** The migration of these steps, as the file that `tenancy adopt` writes would run them. */
export function migrationOf(name: string, steps: ColumnStep[]): MigrationInterface {
  return {
    name,
    async up(runner: QueryRunner) {
      for (const statement of steps.flatMap(({ up }) => up)) await runner.query(statement);
    },
    down: () => Promise.reject(new Error(`Revert ${name} with a build that has its file`)),
  };
}
