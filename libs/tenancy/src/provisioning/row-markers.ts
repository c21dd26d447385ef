// Says which service the row tenants' tables in one place belong to. Each service leaves a marker there
// with all the tables that it has ever mapped, so one that it has retired stays its own.

import type { Sql } from '../engines/administration';
import { digest } from '../engines/digest';
import { ROW_MARKER_PREFIX } from '../engines/marker';
import type { Pinned } from '../sources/named-data-source';
import type { PinnedAdminSession } from './admin-session';

export interface RowMarker {
  readonly service: string;
  /** In lower case. */
  readonly tables: string[];
}

export async function readRowMarkers(
  { source, placement }: Pinned,
  sql: Sql,
): Promise<RowMarker[]> {
  const texts = (await source.engine.rowSecurity?.readMarkers(sql, placement)) ?? [];
  return texts.map((text) => JSON.parse(text) as RowMarker);
}

/** It needs the admin lock. */
export async function markRows(admin: PinnedAdminSession, service: string): Promise<void> {
  const { pinned, sql, layout } = admin;
  const known = (await readRowMarkers(pinned, sql)).find((each) => each.service === service);
  const mapped = layout.tenantTables.map(({ name }) => name.toLowerCase());
  const tables = [...new Set([...(known?.tables ?? []), ...mapped])];
  if (tables.length === (known?.tables.length ?? 0)) return;
  const text = JSON.stringify({ service, tables } satisfies RowMarker);
  await pinned.source.engine.rowSecurity?.writeMarker(
    admin,
    ROW_MARKER_PREFIX + digest(service),
    text,
  );
}
