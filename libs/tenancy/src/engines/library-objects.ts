// Tells the tables, routines and triggers of the library and of TypeORM from an app's. Each is
// listed, since an app's own may have a name that starts with `tenancy_`.
import { digest } from './digest';
import type { EntityLayout } from './entity-layout';

const HEX = '[0-9a-f]{16}';
const KEPT = 'tenancy_kept_';

/** Each table, and a column that an app's table of that name would hardly have. */
const TABLES = new Map([
  ['tenancy_tenants', 'id_key'],
  ['tenancy_registry', 'revision'],
  ['tenancy_changes', 'id_key'],
  ['tenancy_events', 'id_key'],
  ['tenancy_history', 'id_key'],
  ['tenancy_state', 'written_at'],
  ['tenancy_fences', 'tenancy_key'],
  ['tenancy_dropped', 'tenancy_keys'],
  ['tenancy_outbox', 'key_hash'],
  ['tenancy_outbox_inbox', 'added_at'],
  ['tenancy_outbox_fences', 'move'],
  ['shared_migrations', 'timestamp'],
]);
const OF_MOVE = new RegExp(`^tenancy_move_${HEX}(?:_\\d+)?$`);
const OF_KEPT_ROWS = new RegExp(`^tenancy_rows_${HEX}_${HEX}$`);

const OTHER_OBJECTS = new RegExp(
  `^(?:${[
    'tenancy_(?:marker|tenant|catalog|catalog_v2|fence|moved|truncate|refuse_truncate|is_admin|admin|reporting|relay)',
    `tenancy_(?:insert|update|delete|reference|view|unchecked)_${HEX}`,
    `tenancy_move_${HEX}_\\d+(?:_all)?`,
    'tenancy_moved_[0-9a-f]{32}',
    `tenancy_left_${HEX}_${HEX}`,
    'tenancy_outbox(?:_inbox|_fences)?_(?:relay|by_key)',
    `tenancymove_(?:trial_${HEX}|${HEX}_\\d+_[a-z]+)`,
    `(?:tenancydrop|tenancy_left|tenancy_service)_${HEX}`,
    'tenancyoutbox_\\w+',
  ].join('|')})$`,
);

/** What a table or a sequence is called once its tenant has left its schema or database. */
export function keptName(name: string): string {
  return KEPT + (Buffer.byteLength(KEPT + name) > 63 ? digest(name) : name);
}

/** The start of the names of the tables that hold a moved row tenant's old rows. */
export function keptRowsPrefix(tenantId: string | undefined): string {
  return `tenancy_rows_${digest(tenantId?.toLowerCase())}_`;
}

/** @param shape All that must be the same for the rows to go back into their table. */
export function keptRowsName(tenantId: string | undefined, shape: readonly unknown[]): string {
  return keptRowsPrefix(tenantId) + digest(...shape);
}

export function holdsKeptRows(name: string): boolean {
  return OF_KEPT_ROWS.test(name);
}

/** Whether a table holds the books of TypeORM or of the library, which each placement has for itself. */
export function isBookkeeping(
  { dataSource, cacheTable }: EntityLayout,
  { name, columns }: { name: string; columns: readonly { name: string }[] },
): boolean {
  const { options, metadataTableName, entityMetadatas } = dataSource;
  const key = name.toLowerCase();
  if (entityMetadatas.some(({ tableName }) => tableName.toLowerCase() === key)) return false;
  const telltale = new Map([
    ...TABLES,
    [(options.migrationsTableName ?? 'migrations').toLowerCase(), 'timestamp'],
    [metadataTableName.toLowerCase(), 'value'],
    [cacheTable?.name.toLowerCase() ?? '', cacheTable?.keyColumn ?? ''],
  ]).get(key);
  return (
    OF_MOVE.test(key) || holdsKeptRows(key) || columns.some((column) => column.name === telltale)
  );
}

/** Whether the library has made a view, a routine, a trigger, a policy or a type. */
export function isLibraryObject(name: string): boolean {
  return OTHER_OBJECTS.test(name);
}
