// Tables as moves and archives see them: read from the catalog, so mapped or not. Values are text in
// the engine's own form, which loses nothing.

export type Row = readonly (string | null)[];
export type Batches = AsyncIterable<readonly Row[]> | Iterable<readonly Row[]>;

export interface TableName {
  readonly name: string;
  /** Absent in the placement's own schema. On MySQL, a database. */
  readonly schema?: string | undefined;
}

export interface Column {
  readonly name: string;
  /** The type, as a cast or a column's definition names it. */
  readonly type: string;
  /** How a value is written, if not as a string. Bytes are in hex. */
  readonly form?: 'bytes' | 'number' | 'float' | undefined;
  /** No UPDATE may set it. */
  readonly identity?: boolean;
  /** What is read in place of the stored value, as for a tenant column. */
  readonly value?: string | undefined;
}

export interface ForeignKey {
  readonly parent: TableName;
  readonly columns: readonly { own: string; theirs: string }[];
  /** None of its columns can be null. */
  readonly required: boolean;
  /** A change of the parent changes this table's rows. */
  readonly cascades: boolean;
}

/** What makes a row one tenant's, in a table that tenants share: a column, or any of some parents. */
export type Owner =
  | { readonly column: string; readonly id: string }
  | { readonly parents: readonly { key: ForeignKey; table: Table }[] };

export interface Table extends TableName {
  /** All but the generated ones. */
  readonly columns: readonly Column[];
  /** The columns that identify a row. Empty if there are none. */
  readonly key: readonly string[];
  /** The unique keys that are plain lists of columns. */
  readonly uniqueKeys: readonly (readonly string[])[];
  readonly foreignKeys: readonly ForeignKey[];
  readonly partitions?: readonly TableName[];
  readonly rowSecurity?: boolean;
  /** Why its rows cannot be copied, as the end of a sentence that starts with its name. */
  readonly problem?: string | null;
  /** Absent if all of its rows are meant. */
  readonly owner?: Owner | undefined;
}

/** The rows that have one of some values in some columns. */
export interface Filter {
  readonly columns: readonly string[];
  readonly values: readonly Row[];
}

export interface Checksum {
  readonly rows: number;
  readonly sum: string;
}

/** A table's name in messages and archives. It is the same in every placement. */
export function nameOf({ schema, name }: TableName): string {
  return schema ? `${schema}.${name}` : name;
}

export function columnsNamed(table: Table, names: readonly string[]): Column[] {
  return names.map(
    (name) => table.columns.find((each) => each.name === name) ?? { name, type: '' },
  );
}

export function sideOf({ columns }: ForeignKey, side: 'own' | 'theirs'): string[] {
  return columns.map((column) => column[side]);
}
