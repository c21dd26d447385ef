// Builds the SQL for row isolation on MySQL and MariaDB. Each tenant table gets a view that shows
// only the current tenant's rows, and triggers that refuse to write another's. With no tenant set,
// the view shows no rows.

import type { EntityMetadata } from 'typeorm';
import { digest } from '../digest';
import type { Placement } from '../endpoint';
import { columnValue, type EntityLayout, type Reference, type TenantTable } from '../entity-layout';
import { TENANT_VARIABLE, viewDatabase } from './names';
import { identifier, literal } from './quoting';
import { alwaysCalling, FENCE_FUNCTION } from './row-fence';

export const TRIGGER_PREFIX = 'tenancy_';
/** Part of each trigger's digest. A new value has the next migration run replace them all. */
const TRIGGER_FORMAT = 2;

/** What the objects depend on in the database, beyond the entities. */
export interface Surroundings {
  /** A tenant has begun to move from here, so each view checks the fence. */
  readonly isFenced?: boolean;
  readonly collationOf?: (table: string, column: string) => string | null | undefined;
  /** The app's trigger that must find the tenant column of a table's new row filled. */
  readonly firstReaderOf?: (table: string) => string | undefined;
}

export interface RowObject {
  /** The table or view, in the data source's own database, that this protects or shows. */
  table: string;
  /** By name, which holds a digest of the body: a changed trigger is a new one. */
  triggers: Map<string, string>;
  view: string;
  /** It is a view entity, whose query is the app's. */
  isEntity?: boolean;
}

/**
 * Creates the function that returns the current tenant, because a view cannot read a variable. It
 * is declared deterministic, so that a comparison with it can use an index.
 */
export function tenantFunction({ database }: Placement): string {
  return `CREATE FUNCTION IF NOT EXISTS ${identifier(viewDatabase(database), 'tenancy_tenant')}() RETURNS varchar(64) CHARSET ascii DETERMINISTIC NO SQL RETURN ${TENANT_VARIABLE}`;
}

/** The tenant's key, from the key column of a library table. */
function tenantIn(keyColumn: string): string {
  return `SUBSTRING_INDEX(${keyColumn}, ':', 1)`;
}

class RowViews {
  readonly #database: string | undefined;
  readonly #views: string;
  readonly #tenant: string;

  constructor(
    { database }: Placement,
    private readonly layout: EntityLayout,
    private readonly surroundings: Surroundings,
  ) {
    this.#database = database;
    this.#views = viewDatabase(database);
    this.#tenant = `${identifier(this.#views, 'tenancy_tenant')}()`;
  }

  objects(tenantTables: readonly TenantTable[]): RowObject[] {
    const { shared, libraryTables, lookupTables, tenantViews } = this.layout;
    const sharedTables = new Set([...shared].map(({ tableName }) => tableName));
    return [
      ...tenantTables.map((table) => this.#tenantTable(table)),
      ...libraryTables.map(({ name, keyColumn }) =>
        this.#protect(name, (row) => `${tenantIn(`${row}.${keyColumn}`)} = ${this.#tenant}`),
      ),
      ...[...sharedTables].map((table) =>
        this.#unprotected(table, `SELECT * FROM ${identifier(this.#database, table)}`),
      ),
      ...lookupTables.map((table) => this.#lookupTable(table)),
      ...inDependencyOrder(tenantViews).map((entity) => this.#viewEntity(entity)),
    ];
  }

  #tenantTable(table: TenantTable): RowObject {
    const { name, column, references } = table;
    const { collationOf } = this.surroundings;
    const parent = (reference: Reference, row: string) => {
      const keys = reference.columns.map(({ own, theirs }) => {
        const [from, to] = [collationOf?.(name, own), collationOf?.(reference.table, theirs)];
        return `tenancy_parent.${identifier(theirs)} = ${collated(`${row}.${identifier(own)}`, from, to)}`;
      });
      // Unlike another table's column, the current tenant compares with a column of any collation.
      const tenant = this.#tenantFor(reference.table);
      return `EXISTS (SELECT 1 FROM ${identifier(this.#database, reference.table)} tenancy_parent WHERE ${keys.join(' AND ')} AND tenancy_parent.${identifier(reference.tenantColumn)} = ${tenant})`;
    };
    if (!column) {
      // A junction row is visible, and may be written, when the rows that it joins are.
      const joinsOwnRows = (row: string) =>
        references.map((reference) => parent(reference, row)).join(' AND ') || 'FALSE';
      return this.#protect(name, joinsOwnRows);
    }

    const owner = identifier(column.name);
    const fill = `IF ${TENANT_VARIABLE} IS NOT NULL AND (NEW.${owner} IS NULL OR NEW.${owner} = ${literal(columnValue(undefined, column))}) THEN SET NEW.${owner} = ${TENANT_VARIABLE}; END IF;`;
    // A foreign key sees the whole table, so alone it would accept another tenant's row.
    const checks = references.map((reference) => {
      const isSet = reference.columns.map(({ own }) => `NEW.${identifier(own)} IS NOT NULL`);
      // The trigger runs before the row is there, so it would not find one that is its own parent.
      const isItself = reference.columns.map(
        ({ own, theirs }) => `NEW.${identifier(own)} <=> NEW.${identifier(theirs)}`,
      );
      if (reference.table === name) isSet.push(`NOT (${isItself.join(' AND ')})`);
      const message = `A row refers to no row of its own tenant in ${reference.table}`;
      return `IF ${isSet.join(' AND ')} AND NOT ${parent(reference, 'NEW')} THEN SIGNAL SQLSTATE '23000' SET MYSQL_ERRNO = 1452, MESSAGE_TEXT = ${literal(message)}; END IF;`;
    });
    const isOwn = (row: string) => `${row}.${owner} = ${this.#tenantFor(name)}`;
    // Skip the admin role: a migration may be halfway through renaming or filling these columns.
    const check =
      checks.length > 0 ? `IF ${TENANT_VARIABLE} IS NOT NULL THEN ${checks.join(' ')} END IF;` : '';
    return this.#protect(name, isOwn, `${fill} ${check}`, check);
  }

  /**
   * The current tenant, typed for a table's column. Compared as text, a large integer would round.
   */
  #tenantFor(table: string): string {
    const { column } = this.layout.tenantTables.find(({ name }) => name === table) ?? {};
    return column?.kind === 'integer' ? `CAST(${this.#tenant} AS SIGNED)` : this.#tenant;
  }

  #protect(table: string, isOwn: (row: string) => string, onInsert = '', onUpdate = ''): RowObject {
    // REPLACE and ON DUPLICATE KEY UPDATE can reach a row that the view hides.
    const guard = (row: string) =>
      `IF ${TENANT_VARIABLE} IS NOT NULL AND (${isOwn(row)}) IS NOT TRUE THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'The row belongs to another tenant'; END IF;`;
    const bodies = {
      INSERT: `${onInsert} ${guard('NEW')}`,
      UPDATE: `${guard('OLD')} ${guard('NEW')} ${onUpdate}`,
      DELETE: guard('OLD'),
    };
    const base = identifier(this.#database, table);
    const { isFenced, firstReaderOf } = this.surroundings;
    const fence = isFenced ? ` AND ${alwaysCalling(identifier(this.#views, FENCE_FUNCTION))}` : '';
    const triggers = Object.entries(bodies).map(([event, body]): [string, string] => {
      const name = `${TRIGGER_PREFIX}${event.toLowerCase()}_${digest(table, body, TRIGGER_FORMAT)}`;
      const next = event === 'INSERT' ? firstReaderOf?.(table) : undefined;
      // MariaDB dumps this text as it is, so with a database's name it would restore only there.
      return [
        name,
        `CREATE TRIGGER IF NOT EXISTS ${identifier(name)} BEFORE ${event} ON ${identifier(table)} FOR EACH ROW ${next ? `PRECEDES ${identifier(next)} ` : ''}BEGIN ${body} END`,
      ];
    });
    return {
      table,
      triggers: new Map(triggers),
      view: `CREATE OR REPLACE ALGORITHM = MERGE VIEW ${identifier(this.#views, table)} AS SELECT * FROM ${base} WHERE ${isOwn(identifier(table))}${fence} WITH CASCADED CHECK OPTION`,
    };
  }

  /** Recreates a view entity in the view database, where its table names mean the tenant views. */
  #viewEntity({ tableName, expression }: EntityMetadata): RowObject {
    const { dataSource } = this.layout;
    const query = typeof expression === 'function' ? expression(dataSource).getQuery() : expression;
    return { ...this.#unprotected(tableName, String(query)), isEntity: true };
  }

  /** The view has the rights of the runtime account, which may only read the table. */
  #lookupTable(table: string): RowObject {
    const view = `CREATE OR REPLACE SQL SECURITY INVOKER VIEW ${identifier(this.#views, table)} AS SELECT * FROM ${identifier(this.#database, table)}`;
    return { table, view, triggers: new Map() };
  }

  #unprotected(table: string, query: string): RowObject {
    const view = `CREATE OR REPLACE VIEW ${identifier(this.#views, table)} AS ${query}`;
    return { table, view, triggers: new Map() };
  }
}

/** A value in the collation of the column that it is compared with, whose index it can then use. */
export function collated(value: string, from?: string | null, to?: string | null): string {
  if (!from || !to || from === to) return value;
  return `CONVERT(${value} USING ${to.replace(/_.*/, '')}) COLLATE ${to}`;
}

function inDependencyOrder(views: readonly EntityMetadata[]): EntityMetadata[] {
  const needs = (view: EntityMetadata): EntityMetadata[] =>
    views
      .filter((other) => view.dependsOn?.has(other.target) || view.dependsOn?.has(other.name))
      .flatMap((other) => [...needs(other), other]);
  return [...new Set(views.flatMap((view) => [...needs(view), view]))];
}

/** The triggers are to be made in the data source's database, and the views in the view database. */
export function rowObjects(
  placement: Placement,
  layout: EntityLayout,
  tenantTables = layout.tenantTables,
  surroundings: Surroundings = {},
): RowObject[] {
  return new RowViews(placement, layout, surroundings).objects(tenantTables);
}
