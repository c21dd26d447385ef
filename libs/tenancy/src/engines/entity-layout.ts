// Sorts a data source's entities into tenants' tables and shared ones, and finds their tenant
// columns and references. Row policies and the checks at boot are all made from this one layout.

import type { DataSource, EntityMetadata } from 'typeorm';
import { isMarkedShared, tenantPropertyOf } from './entity-marks';

type ColumnMetadata = EntityMetadata['columns'][number];

export type TenantColumnKind = 'text' | 'uuid' | 'integer';

export interface TenantColumn {
  readonly metadata: ColumnMetadata;
  readonly name: string;
  /** Absent for a type that cannot hold a tenant id. */
  readonly kind: TenantColumnKind | undefined;
  readonly type: string;
}

/** Columns that point at a table with a tenant column. */
export interface Reference {
  readonly columns: readonly { own: string; theirs: string }[];
  readonly table: string;
  readonly tenantColumn: string;
  readonly deferrable: string | undefined;
}

/** A table that holds tenants' rows. A junction has no column: its references say whose a row is. */
export interface TenantTable {
  readonly metadata: EntityMetadata;
  readonly name: string;
  readonly column: TenantColumn | undefined;
  readonly references: readonly Reference[];
}

/**
 * A table that no entity maps, and whose rows the library keeps apart by tenant. Row security
 * protects it like a tenant table, and dropping a tenant deletes its rows.
 */
export interface LibraryTable {
  readonly name: string;
  /** A text column whose value starts with the tenant's key and a colon. It needs no quotes. */
  readonly keyColumn: string;
}

const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
const INTEGER_BITS: Record<string, number> = {
  tinyint: 8,
  smallint: 16,
  mediumint: 24,
  bigint: 64,
};

function kindOf(column: ColumnMetadata, type: string): TenantColumnKind | undefined {
  if (column.type === 'uuid') return 'uuid';
  if (/^(tiny|small|medium|big)?int(eger)?$/.test(type)) return 'integer';
  return /char|text/.test(type) ? 'text' : undefined;
}

/**
 * Whether the column can hold `id`, spelled in the only way that it can be. Two ids never collide.
 */
export function fitsColumn(id: string, { kind, type, metadata }: TenantColumn): boolean {
  if (kind === 'uuid') return UUID.test(id);
  if (kind === 'text') return id.length <= (Number(metadata.length) || Infinity);
  const limit = 2n ** BigInt((INTEGER_BITS[type] ?? 32) - 1);
  return /^(0|-?[1-9]\d*)$/.test(id) && BigInt(id) < limit && BigInt(id) >= -limit;
}

/**
 * The column's value for a tenant. An id that does not fit, as a schema tenant's may, gets a
 * default.
 */
export function columnValue(id: string | undefined, column: TenantColumn): string {
  if (id !== undefined && fitsColumn(id, column)) return id;
  if (column.kind === 'uuid') return '00000000-0000-0000-0000-000000000000';
  return column.kind === 'integer' ? '0' : '';
}

export class EntityLayout {
  readonly shared: ReadonlySet<EntityMetadata>;
  readonly tenantTables: readonly TenantTable[];
  /** The view entities that are not shared. */
  readonly tenantViews: readonly EntityMetadata[];
  /** The table of TypeORM's query cache, when that is kept in the database. */
  readonly cacheTable: LibraryTable | undefined;
  readonly libraryTables: readonly LibraryTable[];
  /** The tables with no entity that every row tenant may read. */
  readonly lookupTables: readonly string[];
  /** The shared entities that name no schema by themselves. */
  readonly #unqualified = new Set<EntityMetadata>();
  readonly #columns = new Map<EntityMetadata, TenantColumn>();

  constructor(
    readonly dataSource: DataSource,
    lookupTables: readonly string[] = [],
  ) {
    const all = dataSource.entityMetadatas;
    this.lookupTables = lookupTables.filter((name) => !this.isEntityTable(name));
    for (const entity of all) {
      const metadata = entity.findColumnWithPropertyName(tenantPropertyOf(entity.target) ?? '');
      if (!metadata || entity.tableType === 'view') continue;
      const type = dataSource.driver.normalizeType(metadata);
      const name = metadata.databaseName;
      this.#columns.set(entity, { metadata, name, type, kind: kindOf(metadata, type) });
    }
    const isShared = (entity: EntityMetadata): boolean =>
      entity.isJunction
        ? parentsOf(entity).every(({ parent }) => isShared(parent))
        : isMarkedShared(entity.target);
    this.shared = new Set(all.filter(isShared));
    this.tenantViews = all.filter(
      (entity) => entity.tableType === 'view' && !this.shared.has(entity),
    );
    this.tenantTables = all
      .filter((entity) => !this.shared.has(entity))
      .filter(({ tableType }) => tableType !== 'view' && tableType !== 'entity-child')
      .map((metadata) => ({
        metadata,
        name: metadata.tableName,
        column: this.columnOf(metadata),
        references: this.#referencesOf(metadata),
      }));

    const { cache } = dataSource.options;
    const { type = 'database', provider, tableName } = typeof cache === 'object' ? cache : {};
    const inDatabase = cache && type === 'database' && !provider;
    this.cacheTable = inDatabase
      ? { name: tableName || 'query-result-cache', keyColumn: 'query' }
      : undefined;
    this.libraryTables = this.cacheTable ? [this.cacheTable] : [];
  }

  columnOf(entity: EntityMetadata): TenantColumn | undefined {
    return this.#columns.get(entity);
  }

  isTenantTable(name: string): boolean {
    return this.tenantTables.some((table) => table.name === name);
  }

  /** Whether any entity, shared or not, maps a table or a view. */
  isEntityTable(name: string): boolean {
    return this.dataSource.entityMetadatas.some(({ tableName }) => tableName === name);
  }

  isTenantColumn(name: string): boolean {
    return this.tenantTables.some(({ column }) => column?.name === name);
  }

  /**
   * The tables that need no row security any more: shared ones, and with `all` tenant tables too.
   * @param lostColumn Whether a table has lost the column that its protection rested on.
   */
  tablesWithoutTenants(lostColumn: (table: string) => boolean, all: boolean): string[] {
    const shared = [...this.shared].filter((each) => each.isJunction || lostColumn(each.tableName));
    const own = this.tenantTables.filter(({ name, column, references }) =>
      column ? lostColumn(name) : references.every(({ table }) => lostColumn(table)),
    );
    const library = own.length === this.tenantTables.length ? this.libraryTables : [];
    const names = all ? [...own, ...library].map(({ name }) => name) : [];
    return [...shared.map(({ tableName }) => tableName), ...names];
  }

  /** The tables and references that exist already. The entities may be ahead of the migrations. */
  tablesPresentIn(columnsByTable: ReadonlyMap<string, readonly string[]>): TenantTable[] {
    const has = (table: string, column: string) => columnsByTable.get(table)?.includes(column);
    return this.tenantTables.flatMap((table) => {
      const references = table.references.filter(
        ({ table: parent, columns, tenantColumn }) =>
          has(parent, tenantColumn) &&
          columns.every(({ own, theirs }) => has(table.name, own) && has(parent, theirs)),
      );
      const isPresent = table.column
        ? has(table.name, table.column.name)
        : columnsByTable.has(table.name) && references.length === table.references.length;
      return isPresent ? [{ ...table, references }] : [];
    });
  }

  /**
   * Shared entities that refer to a tenant's table. That cannot work, as each tenant may have its
   * own.
   */
  sharedPointingAtTenants(): EntityMetadata[] {
    return [...this.shared].filter((entity) =>
      parentsOf(entity).some(({ parent }) => !this.shared.has(parent)),
    );
  }

  /** Gives each shared table its full name, since a tenant's search path does not include it. */
  qualifyShared(sourcePlacement: { schema?: string; database?: string }): void {
    for (const entity of this.shared) {
      if (!entity.schema) this.#unqualified.add(entity);
      if (this.#unqualified.has(entity)) entity.schema = sourcePlacement.schema;
      if (!sourcePlacement.schema) entity.database ??= sourcePlacement.database;
      const { tableName, schema, database } = entity;
      entity.tablePath = this.dataSource.driver.buildTableName(tableName, schema, database);
    }
    for (const key of this.dataSource.entityMetadatas.flatMap((entity) => entity.foreignKeys)) {
      key.referencedTablePath = key.referencedEntityMetadata.tablePath;
    }
  }

  #referencesOf(entity: EntityMetadata): Reference[] {
    const references = new Map<string, Reference>();
    for (const { parent, columns, deferrable } of parentsOf(entity)) {
      const tenantColumn = this.columnOf(parent)?.name;
      if (tenantColumn === undefined || this.shared.has(parent)) continue;
      const table = parent.tableName;
      references.set(JSON.stringify([table, columns]), {
        table,
        columns,
        tenantColumn,
        deferrable,
      });
    }
    return [...references.values()];
  }
}

/**
 * The tables that an entity refers to, by foreign keys and by relations that have no constraint.
 */
function parentsOf(entity: EntityMetadata) {
  const family = [entity, ...entity.childEntityMetadatas];
  const joins = entity.isJunction
    ? [entity.ownerColumns, entity.inverseColumns].map((columns) => ({ columns, deferrable: '' }))
    : family
        .flatMap(({ relations }) => relations.filter((relation) => relation.isWithJoinColumn))
        .map(({ joinColumns, deferrable }) => ({ columns: joinColumns, deferrable }));
  const keys = [
    ...joins.map((join) => ({
      ...join,
      referencedColumns: join.columns.flatMap((column) => column.referencedColumn ?? []),
    })),
    ...family.flatMap(({ foreignKeys }) => foreignKeys),
  ];
  return keys.flatMap(({ columns, referencedColumns, deferrable }) => {
    const parent = referencedColumns[0]?.entityMetadata;
    const pairs = columns.map((column, index) => ({
      own: column.databaseName,
      theirs: referencedColumns[index]?.databaseName ?? '',
    }));
    return parent ? [{ parent, columns: pairs, deferrable: deferrable || undefined }] : [];
  });
}
