// Whether a new tenant may have a placement, or would find another's data there.

import { TenancyError } from '../errors';
import type { Pinned } from '../sources/named-data-source';
import { type PinnedAdminSession, unlessMissing, withAdminSession } from './admin-session';
import { asRuntimeRole, withDirectSession } from './direct-session';
import { keptRows, putRowsBack } from './kept-rows';
import { openFence } from './moves-in-the-way';
import type { Marker } from '../engines/marker';
import { readMarker } from './placement-marker';
import { withTransferSession } from './transfer-sessions';

/** Whether a marker is from this `create` or move, perhaps in another data source or service. */
export function isOfAttempt(marker: Marker | undefined, key: string): boolean {
  return (marker?.adopter ?? marker)?.key === key;
}

/** A placement with another tenant's marker is taken even if empty: that one is being created. */
export async function isTaken(admin: PinnedAdminSession, marker: Marker | undefined) {
  const { source, snapshot } = admin.pinned;
  if (marker && !marker.left && marker.tenant !== snapshot?.key) return true;
  // What a new database has is its template's.
  return !admin.databaseIsNew && source.engine.administration.hasTables(admin);
}

/** Throws if setting the tenant up would be refused for data that is there. It changes nothing. */
export async function requireUnused(pinned: Pinned, service: string): Promise<void> {
  const { key = '', adopt, started = [] } = pinned.snapshot?.record.provisioning ?? {};
  const isInUse = async (admin: PinnedAdminSession) => {
    const marker = await readMarker(admin);
    return !isOfAttempt(marker, key) && isTaken(admin, marker);
  };
  if (adopt) return;
  const hasData = await (pinned.placement.isolation === 'row'
    ? !started.includes(service) && hasRows(pinned)
    : unlessMissing(pinned, () => withAdminSession(pinned, {}, isInUse)));
  if (hasData) throw placementInUse(pinned);
}

/** Opens a fence that an earlier tenant with this id has left. Throws for rows that it may not adopt. */
export async function admitToRows(pinned: Pinned, { adopt }: { adopt?: boolean }): Promise<void> {
  const hasData = await (adopt ? hasRowsInPlace : hasRows)(pinned).catch(async (error: unknown) => {
    const isFenced = pinned.source.engine.classify(error) === 'moved';
    if (!isFenced && !adopt) throw error;
    if (isFenced && adopt) await withTransferSession(pinned, putRowsBack);
    if (isFenced) await openFence(pinned);
    return !adopt && hasRows(pinned);
  });
  if (hasData && !adopt) throw placementInUse(pinned);
}

/** Behind a closed fence, it throws the fence's refusal unless some rows are in kept tables. */
export function hasRows(pinned: Pinned): Promise<boolean> {
  return hasRowsInPlace(pinned).catch(async (error: unknown) => {
    const isFenced = pinned.source.engine.classify(error) === 'moved';
    if (isFenced && (await withTransferSession(pinned, keptRows)).length > 0) return true;
    throw error;
  });
}

/** It asks as the tenant, so the policies decide which rows count. */
function hasRowsInPlace(pinned: Pinned): Promise<boolean> {
  const { source, driver } = pinned;
  return withDirectSession(pinned, asRuntimeRole(pinned), async (sql) => {
    for (const { name, column } of source.layout.tenantTables) {
      const rows = column ? await sql(`SELECT 1 FROM ${driver.escape(name)} LIMIT 1`) : [];
      if (rows.length > 0) return true;
    }
    return false;
  });
}

export function placementInUse({ source, placement }: Pinned): TenancyError {
  return new TenancyError(
    'TENANT_EXISTS',
    `The data source "${source.name}" already holds data where the tenant "${placement.tenantId}" would live, perhaps a removed tenant's. If "tenancy leftovers" lists that, delete it with --drop. Otherwise choose another id or placement, or pass { adopt: true }, which is --adopt, to take that data over.`,
  );
}
