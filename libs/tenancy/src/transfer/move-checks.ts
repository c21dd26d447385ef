// What must hold before a tenant moves. These checks leave nothing changed.

import type { Encoding } from '../engines/inventory';
import { outboxFor } from '../engines/outbox/outbox-for';
import { nameOf } from '../engines/transfer/tables';
import { unlessMissing, withAdminSession } from '../provisioning/admin-session';
import { isThere, requireDroppable } from '../provisioning/drop';
import { refuseRespelling } from '../provisioning/name-case';
import { markerOf, readMarker } from '../provisioning/placement-marker';
import type { Provisioner } from '../provisioning/provisioner';
import { askRole, sqlAs } from '../provisioning/roles';
import { rowProblems } from '../provisioning/row-check';
import { type MigrationState, migrationState } from '../provisioning/schema-changes';
import { refusal, type TenantData, tenantData } from '../provisioning/tenant-data';
import { type OpenSession, TransferSessions } from '../provisioning/transfer-sessions';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { throwIfProblems } from '../tenants/validation';
import { removeCopy } from './leftovers';
import { routeBetween } from './route';
import { checkRoute } from './row-checks';
import type { MoveResult } from './transfer-options';

/** The key in the marker of a placement that is made only to be looked at. */
const TRIAL = 'dry-run';

export interface Ends {
  readonly from: Pinned;
  readonly to: Pinned;
}

/** Throws unless a placement has had exactly this release's migrations. */
export function requireCurrent({ source }: Pinned, state: MigrationState, place: string): void {
  const { synchronize, migrationsRun } = source.options;
  if (state.pending.length > 0 && (migrationsRun || !synchronize)) {
    throw refusal(
      `${place} has pending migrations in the data source "${source.name}": ${state.pending.slice(0, 5).join(', ')}. Run "tenancy migrate" first.`,
    );
  }
  if (state.isAhead)
    throw refusal(
      `${place} has a migration that this release lacks in the data source "${source.name}". Use the newest release.`,
    );
}

export async function requireOpenFence({ fence, pinned }: OpenSession): Promise<void> {
  if (!(await fence.isClosed())) return;
  throw refusal(
    `The tenant "${pinned.placement.tenantId}" has moved from the placement that its record names in the data source "${pinned.source.name}". Run "tenancy clean-up", or correct the record.`,
  );
}

/** Whether the tenant is in its new placement already. Throws if the two overlap. */
export function isSamePlacement({
  from: { placement: from },
  to: { placement: to },
}: Ends): boolean {
  if (from.id === to.id && from.isolation === to.isolation) return true;
  const sameDatabase = from.primary.server === to.primary.server && from.database === to.database;
  if (from.id !== to.id && !(sameDatabase && [from.isolation, to.isolation].includes('database')))
    return false;
  throw refusal(
    `The new placement of the tenant "${from.tenantId}" would be in "${to.database}", as its old one is, and one of the two owns that whole database. State another "database" in the placement.`,
  );
}

/** Throws unless the app can log in at a placement. */
export async function requireLogin(pinned: Pinned): Promise<void> {
  await askRole(pinned, pinned.placement.primary);
}

async function requireVacant(to: Pinned): Promise<void> {
  const { source, placement, snapshot } = to;
  const isTaken = await unlessMissing(to, () =>
    withAdminSession(to, {}, async (admin) => {
      const marker = await readMarker(admin);
      return (
        (marker && !marker.left && marker.tenant !== snapshot?.key) ||
        source.engine.administration.hasTables(admin)
      );
    }),
  );
  if (!isTaken) return;
  const name = (placement.isolation === 'schema' && placement.schema) || placement.database;
  throw refusal(
    `The new placement "${name}" of the data source "${source.name}" is not empty. Choose another, or if an earlier move has kept its data there, drop that with "tenancy clean-up ${placement.tenantId} --drop-old". What a removed tenant has left, also one with this id, goes when a tenant adopts it and is dropped.`,
    'TENANT_EXISTS',
  );
}

/** Throws unless a tenant's own tables can be renamed, and its sequences used up. */
function requireClosable({ own, sequences }: TenantData): void {
  const long = own.find(({ longConstraint }) => longConstraint);
  if (long)
    throw refusal(
      `A move renames the table "${nameOf(long)}", which would make the name of its constraint "${long.longConstraint}" too long. Give that constraint another name in a migration.`,
    );
  const lent = sequences.find(({ usedOutside }) => usedOutside);
  if (lent)
    throw refusal(
      `The table ${lent.usedOutside} takes numbers from the tenant's sequence "${lent.name}", which a move closes. Give that table a sequence of its own.`,
    );
}

/** Throws if the tenant would leave an outbox, which an app without the module cannot empty. */
async function refuseLeavingOutbox({ from, to }: Ends): Promise<void> {
  const { options, placements } = from.source;
  const outbox = outboxFor(String(options.type));
  const [old, next] = [from, to].map(({ placement }) =>
    outbox?.databaseOf(placement, placements.sourcePlacement),
  );
  if (old === next && from.placement.primary.server === to.placement.primary.server) return;
  if (!(await outbox?.isMade(sqlAs(from, from.placement.admin), old))) return;
  throw refusal(
    `The database "${old}" has an outbox, and this move would leave the messages of the tenant "${from.placement.tenantId}" there. Import TenancyOutboxModule.forRoot() in the app that moves it.`,
  );
}

/** Makes a new schema or database to see what the migrations put there, and removes it again. */
async function rehearse(
  old: OpenSession,
  to: Pinned,
  encoding: Encoding,
  provisioner: Provisioner,
) {
  const sessions = new TransferSessions();
  await provisioner.withTenantLock(String(to.snapshot?.key), async () => {
    try {
      await provisioner.setup.buildForMove(to, TRIAL, encoding);
      await checkRoute(await routeBetween(old, await sessions.open(to)));
    } finally {
      sessions.close();
      await removeCopy(TRIAL, to, provisioner.placementSetup);
    }
  });
}

/**
 * Throws if the move cannot work. Resolves to the tables that it would copy.
 * @param isWhole Check what the move itself would find once it has made the new placement, too.
 */
export async function checkMove(
  { from, to }: Ends,
  { dropOld, isWhole }: { dropOld: boolean; isWhole: boolean },
  sources: readonly NamedDataSource[],
  provisioner: Provisioner,
): Promise<{ tables: MoveResult['tables']; encoding: Encoding; isRouteChecked: boolean }> {
  const { placement, source } = from;
  const neighbour = sources.find(
    (other) =>
      other !== source &&
      other.isolated &&
      from.snapshot &&
      other.placements.of(from.snapshot).id === placement.id,
  );
  if (neighbour) {
    throw refusal(
      `The data sources "${source.name}" and "${neighbour.name}" keep the tenant "${placement.tenantId}" in one placement, so it cannot be moved in one of them.`,
    );
  }
  if (dropOld) requireDroppable(from, sources);
  await refuseRespelling(to);
  requireCurrent(from, await migrationState(from, {}), `The tenant "${placement.tenantId}"`);
  if (!provisioner.placementSetup.outbox) await refuseLeavingOutbox({ from, to });
  // The admin role goes first. A pooler that is asked for a missing database turns the app away for a while.
  await unlessMissing(to, () =>
    sqlAs(to, to.placement.admin)('SELECT 1').then(() => requireLogin(to)),
  );
  const isOwn = to.placement.isolation !== 'row';
  // A dry run that died has left its trial.
  if (isOwn && (await markerOf(to))?.key === TRIAL)
    await provisioner.withTenantLock(String(to.snapshot?.key), () =>
      removeCopy(TRIAL, to, provisioner.placementSetup),
    );
  if (isOwn) await requireVacant(to);
  const sessions = new TransferSessions();
  try {
    const old = await sessions.open(from);
    await requireOpenFence(old);
    const data = await tenantData(old);
    const { own, encoding } = data;
    if (placement.isolation !== 'row') requireClosable(data);
    const distributed = own.find(({ isOnWorker }) => isOnWorker);
    if (distributed) {
      throw refusal(
        `The table "${nameOf(distributed)}" is on a worker of Citus, which takes no trigger to log its changes. Move the tenant between workers with citus_schema_move(), or call citus_schema_undistribute() first.`,
      );
    }
    if (isOwn && isWhole && !(await isThere(to))) await rehearse(old, to, encoding, provisioner);
    const next = !isOwn && (await unlessMissing(to, () => sessions.open(to)));
    const isRouteChecked = next ? (await tenantData(next)).own.length > 0 : false;
    if (next && isRouteChecked) {
      requireCurrent(to, await migrationState(to, {}), 'The new placement');
      throwIfProblems(
        'Row isolation of the new placement is not safe',
        await rowProblems(to),
        'ISOLATION_UNSAFE',
      );
      await checkRoute(await routeBetween(old, next));
    }
    const tables: MoveResult['tables'] = [];
    for (const table of own)
      tables.push({ name: nameOf(table), rows: await old.reader.count(table) });
    return { tables, encoding, isRouteChecked };
  } finally {
    sessions.close();
  }
}
