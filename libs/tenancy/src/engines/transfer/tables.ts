// Tables as moves and archives see them: read from the catalog, so mapped or not. Values are text in
// the engine's own form, which loses nothing.

export type Row = readonly (string | null)[];

/** A value of more than `LARGE_BYTES` is its text in UTF-8, which keeps it off the heap. */
export type Value = string | Buffer | null;
export type Batch = readonly (readonly Value[])[];
export type Batches = AsyncIterable<Batch> | Iterable<Batch>;

export const LARGE_BYTES = 256 * 1024;
/** A batch ends with the row that takes it past this size. */
export const BATCH_BYTES = 500_000;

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
  readonly form?: 'bytes' | 'number' | 'float' | 'json' | 'enum' | undefined;
  /** The type with its length and collation, by which two placements are compared. */
  readonly declared?: string;
  /** MySQL's, for a column of text. */
  readonly charset?: string | undefined;
  readonly collation?: string | undefined;
  /** Its values may be of any length. */
  readonly isLong?: boolean;
  /** PostgreSQL's function for a value's binary form, if that is the same on every server. */
  readonly send?: string | null;
  /** No UPDATE may set it. */
  readonly identity?: boolean;
  /** What is read in place of the stored value, as for a tenant column. */
  readonly value?: string | undefined;
  /** `value` takes the place of all but NULL. */
  readonly keepsNull?: boolean | undefined;
}

export interface ForeignKey {
  /** Absent for an entity's relation that has no constraint. */
  readonly constraint?: Constraint;
  readonly parent: TableName;
  readonly columns: readonly { own: string; theirs: string }[];
  /** None of its columns can be null. */
  readonly required: boolean;
  /** A change of the parent changes this table's rows. */
  readonly cascades: boolean;
}

/** What makes a row one tenant's, in a table that tenants share: a column, the start of one, or any of some parents. */
export type Owner =
  | { readonly column: string; readonly id: string }
  | { readonly keyColumn: string; readonly prefix: string }
  | { readonly parents: readonly { key: ForeignKey; table: Table }[] };

export interface Partition extends TableName {
  readonly parent: TableName;
  /** The clauses that follow `PARTITION OF <parent>`. */
  readonly bounds: string;
}

export interface Constraint {
  readonly name: string;
  readonly definition: string;
  /** The condition of a CHECK. */
  readonly check?: string | null;
}

export interface Table extends TableName {
  /** All but the generated ones. */
  readonly columns: readonly Column[];
  /** The columns that identify a row. Empty if there are none. */
  readonly key: readonly string[];
  /** The unique keys that are plain lists of columns. */
  readonly uniqueKeys: readonly (readonly string[])[];
  readonly foreignKeys: readonly ForeignKey[];
  /** Parents come before their own partitions. */
  readonly partitions?: readonly Partition[];
  /** Constraints that old rows may break, since they were added as NOT VALID. */
  readonly unchecked?: readonly Constraint[];
  /** Citus keeps it on a worker. */
  readonly isOnWorker?: boolean;
  /** It is outside the placement, and refers to a table in it or has row tenants' tenant column. */
  readonly isOutside?: boolean;
  /** It is outside and has the tenant column. A trigger of the placement writes it, or it only has the same owner. */
  readonly likeness?: 'written' | 'owner' | null;
  readonly rowSecurity?: boolean;
  /** The admin role may not alter it. */
  readonly isForeign?: boolean;
  /** Row security may hide some of its rows from the admin role. */
  readonly isHidden?: boolean;
  /** Why its rows cannot be copied, as the end of a sentence that starts with its name. */
  readonly problem?: string | null;
  /** A constraint that the server names after it, and whose name would be too long once it is kept. */
  readonly longConstraint?: string | undefined;
  /** Absent if all of its rows are meant. */
  readonly owner?: Owner | undefined;
}

/** The rows that have one of some values in some columns. */
export interface Filter {
  readonly columns: readonly string[];
  readonly values: readonly Row[];
}

/** What a table holds, as the server counts it. */
export interface Size {
  readonly rows: number;
  /** The values that are not NULL. */
  readonly values: number;
  /** The length of the values as text, in the columns for which the server can tell it exactly. */
  readonly bytes: number;
  /** The same for all long columns, about. */
  readonly allBytes: number;
  readonly largestRow: number;
  /** As it is stored. */
  readonly largestValue: number;
  /** The values that would not be the same after a conversion to UTF-8 and back. */
  readonly lossy: number;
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

/** About how much memory a row takes. An empty value takes some too. */
export function weightOf(row: readonly Value[]): number {
  let bytes = 0;
  for (const value of row) bytes += 16 + (value?.length ?? 0);
  return bytes;
}

export function bytesOf(value: Value | undefined): number {
  return value ? Buffer.byteLength(value) : 0;
}

export function inChunks<T>(items: readonly T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, index) =>
    items.slice(index * size, (index + 1) * size),
  );
}

/** Groups of tables, parents first. A group has several only if they refer to each other. */
export function inLoadOrder<T>(items: readonly T[], tableOf: (item: T) => Table): T[][] {
  const byName = new Map(items.map((item) => [nameOf(tableOf(item)), item]));
  const [groups, stack]: [T[][], T[]] = [[], []];
  const places = new Map<T, number>();
  // Tarjan's algorithm. It returns the lowest place on the stack that the table leads to.
  function visit(item: T): number {
    const known = places.get(item);
    if (known !== undefined) return known;
    const place = stack.push(item) - 1;
    places.set(item, place);
    const parents = tableOf(item).foreignKeys.flatMap(
      (key) => byName.get(nameOf(key.parent)) ?? [],
    );
    const lowest = Math.min(place, ...parents.map(visit));
    if (lowest < place) return lowest;
    const group = stack.splice(place);
    for (const each of group) places.set(each, Infinity);
    groups.push(group);
    return Infinity;
  }
  items.forEach(visit);
  return groups;
}
