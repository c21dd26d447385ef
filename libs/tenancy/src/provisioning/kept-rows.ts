// Takes a moved row tenant's old rows out of the tables in which they could block others, and puts
// them back. Each way is one transaction, so the rows are all in the app's tables or all in kept ones.
// A kept table that is empty is left from a crash, and means nothing.
import { keptRowsName } from '../engines/library-objects';
import { nameOf, type Table } from '../engines/transfer/tables';
import type { KeptPair } from '../engines/transfer/transfer-engine';
import { describeError } from '../errors';
import { withAdminSession } from './admin-session';
import { unmute } from './row-deletion';
import { migrationStateIn } from './schema-changes';
import { byName, readTenantData, referencesOf, refusal, type TenantData } from './tenant-data';
import type { OpenSession } from './transfer-sessions';

const bare = (name: string): Table => ({
  name,
  columns: [],
  key: [],
  uniqueKeys: [],
  foreignKeys: [],
});

/** The tenant's kept tables that have rows. */
export async function keptRows({ kept, reader }: OpenSession): Promise<Table[]> {
  return reader.filled((await kept.list()).map(bare));
}

export async function dropKeptRows({ kept }: OpenSession): Promise<void> {
  for (const name of await kept.list()) await kept.drop(name);
}

/** Whether a row could hold a shared row, or a value that another tenant wants. */
function canBlock(table: Table, { own, objects }: TenantData): boolean {
  const { owner, key, uniqueKeys, foreignKeys, partitions = [] } = table;
  if (foreignKeys.some(({ parent }) => !own.some((each) => nameOf(each) === nameOf(parent))))
    return true;
  const names = [table, ...partitions].map(nameOf);
  // These include the partial ones and those on expressions, which `uniqueKeys` lacks.
  const all = objects.filter(
    ({ kind, table: of = '', definition }) =>
      names.includes(of) &&
      (kind === 'unique index' || (kind === 'constraint' && definition.startsWith('EXCLUDE'))),
  );
  const harmless = uniqueKeys.filter(
    (columns) =>
      String(columns) === String(key) ||
      (owner && 'column' in owner && columns.includes(owner.column)),
  );
  return all.length > harmless.length;
}

/** The tables in which the tenant's rows could block others, and those that refer to them. */
async function tablesToClear({ pinned, reader }: OpenSession, data: TenantData): Promise<Table[]> {
  const blocking = await reader.filled(data.own.filter((table) => canBlock(table, data)));
  const names = new Set(blocking.map(nameOf));
  for (const name of names) {
    for (const table of data.own)
      if (referencesOf(pinned, table).some(({ parent }) => nameOf(parent) === name))
        names.add(nameOf(table));
  }
  return data.own.filter((table) => names.has(nameOf(table)));
}

/** Throws if a row that is not the tenant's refers to one that would go. A cascade could delete it. */
async function requireUnreferenced(session: OpenSession, going: readonly Table[]): Promise<void> {
  const { reader } = session;
  const owned = byName(going);
  for (const table of (await session.inventory()).tables) {
    const own = owned.get(nameOf(table));
    const isOthers = own ? `(${reader.isOwned(own, 't')}) IS NOT TRUE` : 'TRUE';
    for (const key of table.foreignKeys) {
      const parent = owned.get(nameOf(key.parent));
      const referring = parent && { ...table, owner: { parents: [{ key, table: parent }] } };
      if (referring && (await reader.has(referring, isOthers)))
        throw refusal(
          `The table "${nameOf(table)}" has a row that refers to an old row of the tenant in "${nameOf(parent)}", and is not the tenant's. Change or delete that row`,
        );
    }
  }
}

async function requireSameCounts({ reader }: OpenSession, pairs: readonly KeptPair[]) {
  for (const { table, kept } of pairs) {
    if ((await reader.count(table)) !== (await reader.count(kept)))
      throw new Error(`Not all of the rows of "${nameOf(table)}" arrived as the tenant's`);
  }
}

/** Runs `work` while no migration runs. It gets the name of the last one, and may mute triggers. */
async function betweenMigrations(session: OpenSession, work: (last: string) => Promise<void>) {
  await withAdminSession(session.pinned, { exclusive: true }, async (admin) => {
    const { last = 'none' } = await migrationStateIn(admin, {});
    await work(last).finally(() => session.rollback());
  }).finally(() => unmute(session));
}

function pairOf({ pinned }: OpenSession, table: Table, last: string): KeptPair {
  const shape = [nameOf(table), table.columns.map(({ name, declared }) => [name, declared]), last];
  return { table, kept: bare(keptRowsName(pinned.placement.tenantId, shape)) };
}

/** Does nothing unless the fence is closed, and the old rows were found equal to their copy. */
export async function setRowsAside(session: OpenSession): Promise<void> {
  const { fence, kept, reader } = session;
  if (!(await fence.isClosed()) || (await fence.isUnchecked())) return;
  await betweenMigrations(session, async (last) => {
    if ((await keptRows(session)).length > 0) return;
    await dropKeptRows(session);
    const tables = await tablesToClear(session, await readTenantData(session));
    if (tables.length === 0) return;
    await requireUnreferenced(session, tables);
    const pairs = (await reader.filled(tables)).map((table) => pairOf(session, table, last));
    for (const pair of pairs)
      await kept.create(pair.kept.name, pair.table, `${nameOf(pair.table)} (migration: ${last})`);
    await session.triggers.mute(tables, 'DELETE');

    await session.write();
    for (const { table, kept: into } of pairs) {
      const values = table.columns.map((column) => reader.stored(column));
      await reader.sql(
        `INSERT INTO ${reader.fullName(into)} (${values.map((_, at) => `c${at}`).join(', ')}) SELECT ${values.join(', ')} ${reader.from(table)}`,
      );
    }
    await requireSameCounts(session, pairs);
    const writer = session.writer();
    for (const { table } of pairs.toReversed()) await writer.remove(table);
    await writer.flush(pairs.map(({ table }) => table));
    const [left] = await reader.filled(tables);
    if (left) throw new Error(`The old rows of "${nameOf(left)}" could not be deleted`);
    await session.commit();
  });
}

/** Where the server has not checked the foreign keys, throws if a row refers to one that is gone. */
async function requireParents({ reader, allowsOrphans }: OpenSession, tables: readonly Table[]) {
  const returned = byName(tables);
  for (const table of allowsOrphans ? tables : []) {
    for (const key of table.foreignKeys.filter(({ parent }) => !returned.has(nameOf(parent)))) {
      if (await reader.dangles(table, key, { ...bare(''), ...key.parent }))
        throw new Error(
          `A row of "${nameOf(table)}" refers to a row that "${nameOf(key.parent)}" no longer has`,
        );
    }
  }
}

/** Throws, and changes nothing, if the tables were migrated since or the rows no longer fit. */
export async function putRowsBack(session: OpenSession): Promise<void> {
  const { kept, reader, pinned } = session;
  const waiting = new Set((await keptRows(session)).map(nameOf));
  const cannot = (why: string) =>
    refusal(
      `The old rows of the tenant "${pinned.placement.tenantId}" in the data source "${pinned.source.name}" cannot be put back, and stay as they are. ${why}. Remove that cause, or adopt the placement that the tenant has moved to.`,
    );
  if (waiting.size === 0) return dropKeptRows(session);
  await betweenMigrations(session, async (last) => {
    const { own } = await readTenantData(session);
    const pairs = own
      .map((table) => pairOf(session, table, last))
      .filter((pair) => waiting.delete(pair.kept.name));
    const [unfit] = waiting;
    if (unfit)
      throw cannot(
        `Row tenants' tables were migrated or changed after the move. "${unfit}" has the rows of ${await kept.commentOn(unfit)}`,
      );
    const tables = pairs.map(({ table }) => table);
    await session.triggers.mute(tables);

    await session.write();
    try {
      await kept.copyBack(pairs);
      await requireSameCounts(session, pairs);
      await requireParents(session, tables);
      for (const pair of pairs) await reader.sql(`DELETE FROM ${reader.fullName(pair.kept)}`);
      await session.commit();
    } catch (error) {
      if (!session.isUsable()) throw error;
      throw cannot(
        `They do not fit into ${tables.map(nameOf).join(', ')}: ${describeError(error)}`,
      );
    }
  });
  await dropKeptRows(session);
}
