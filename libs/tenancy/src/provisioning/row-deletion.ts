// Deletes a row tenant's rows from every table that has any, mapped or not, and then looks for what
// is left. No trigger of the app fires, since it could keep a row, or a copy of one.
import { type ForeignKey, nameOf, type Table } from '../engines/transfer/tables';
import { TenancyError } from '../errors';
import type { Pinned } from '../sources/named-data-source';
import { withAdminSession } from './admin-session';
import {
  readTenantData,
  refusal,
  requireNoneUntied,
  requireNoStrays,
  type TenantData,
} from './tenant-data';
import type { OpenSession } from './transfer-sessions';

/** A transaction that was open during a pass may have added rows. */
const PASSES = 3;

/** Deletes a tenant's rows from some tables, in one transaction. */
export async function clearTables(session: OpenSession, tables: readonly Table[]): Promise<void> {
  await session.write();
  const writer = session.writer();
  for (const table of tables.toReversed()) await writer.remove(table);
  await writer.flush(tables);
  await session.commit();
}

/** Gives the app's triggers back as they were, unless another move still writes here. It needs the admin lock. */
async function unmuteIfLast({ moves, triggers }: OpenSession, id?: string): Promise<void> {
  for (const other of await moves.list()) if (other !== id && (await moves.isHeld(other))) return;
  await triggers.unmute();
}

/** @param id The move that has ended. */
export function unmute(session: OpenSession, id?: string): Promise<void> {
  return withAdminSession(session.pinned, { exclusive: true }, () => unmuteIfLast(session, id));
}

function tablesOf({ source, snapshot }: Pinned, { own, bookkeeping }: TenantData): Table[] {
  const hidden = own.find(
    ({ name, isHidden, isForeign, rowSecurity }) =>
      isHidden || (isForeign && rowSecurity && !source.layout.isTenantTable(name)),
  );
  if (hidden)
    throw refusal(
      `The table "${nameOf(hidden)}" of the data source "${source.name}" ${hidden.problem}. No row was deleted.`,
    );
  const caches = source.layout.libraryTables.flatMap(({ name, keyColumn }) => {
    const table = bookkeeping.find((each) => each.name === name);
    return table ? { ...table, owner: { keyColumn, prefix: `${snapshot?.key}:` } } : [];
  });
  return [...own, ...caches];
}

/** The materialized views that have copies of the rows. Throws unless each can be refreshed. */
async function viewsToRefresh({ schema }: OpenSession, tables: readonly Table[]) {
  const views = (await schema?.viewsOver(tables)) ?? [];
  const stuck = views.find(({ canRefresh }) => !canRefresh);
  if (!stuck) return views;
  throw refusal(
    `The materialized view ${stuck.name} would keep the tenant's rows, since the admin role cannot refresh it with all other tenants' rows. Make that role its owner and let it see them, or empty it with REFRESH MATERIALIZED VIEW ${stuck.name} WITH NO DATA. No row was deleted.`,
  );
}

/**
 * What a deletion would clear and refresh. Throws if it would leave a row, or take another's.
 * @param id The move that is being undone.
 */
export async function planDeletion(session: OpenSession, id?: string) {
  const data = await readTenantData(session);
  const tables = tablesOf(session.pinned, data);
  const outside = tables.filter(({ isOutside }) => isOutside);
  await session.triggers.requireMutable?.(await session.reader.filled(outside), 'DELETE');
  if (id) return { tables, views: [] };
  // Where the server keeps to foreign keys, rows that are the tenant's by their own table go with their parents.
  const goesAlong = (table: Table, { parent, constraint }: ForeignKey) =>
    !session.allowsOrphans &&
    nameOf(parent) === nameOf(table) &&
    'parents' in (table.owner ?? {}) &&
    constraint?.definition.includes('ON DELETE CASCADE') === true;
  await requireNoStrays(session, tables, (table, key) => !goesAlong(table, key));
  await requireNoneUntied(session, data);
  return { tables, views: await viewsToRefresh(session, tables) };
}

/** Resolves to whether the tenant had any rows. */
export async function deleteRows(session: OpenSession, id?: string): Promise<boolean> {
  const { pinned, reader, triggers } = session;
  const { tables, views } = await planDeletion(session, id);
  for (let pass = 0; ; pass++) {
    const filled = await reader.filled(tables);
    if (filled.length === 0) {
      // Also with no rows left, since an earlier try may have failed here.
      for (const view of views) await view.refresh();
      return pass > 0;
    }
    if (pass === PASSES) {
      throw new TenancyError(
        'DATA_SOURCE_UNAVAILABLE',
        `The tenant "${pinned.placement.tenantId}" still has rows in ${filled.map(nameOf).join(', ')} of the data source "${pinned.source.name}" after they were deleted ${PASSES} times. Stop what writes or keeps them, and try again.`,
      );
    }
    const clear = () => clearTables(session, filled).finally(() => session.rollback());
    if (!(await triggers.exist(filled, 'DELETE'))) await clear();
    // The lock keeps a move that ends meanwhile from giving the triggers back.
    else
      await withAdminSession(pinned, { exclusive: true }, async () => {
        await triggers.mute(filled, 'DELETE');
        await clear().finally(() => unmuteIfLast(session, id));
      });
  }
}
