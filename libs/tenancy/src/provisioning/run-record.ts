// What a placement remembers of its runs of migrations, in a column of its migrations table. With
// it, a check tells what migrations have made from what was made by hand, and a failure lasts.

import { deflateSync, inflateSync } from 'node:zlib';
import type { PinnedAdminSession } from './admin-session';
import type { Part, Shape } from './shape';

const COLUMN = 'tenancy_result';

/** A part that migrations have made or removed. */
export interface Change extends Part {
  readonly isRemoved?: boolean;
  /** The timestamp of the last migration before the run that did it, 0, or `UNSURE`. */
  readonly since: number;
}

export interface RunRecord {
  /** The digest of the migrations that had run when `changes` was written. */
  readonly at?: string | undefined;
  /** The timestamp of the last migration before those whose result has yet to hold, or the last run's. */
  readonly since?: number;
  /** A packed list. Most boots do not need it. */
  readonly changes?: string;
  /** The changes that other placements have and this one lacks. */
  readonly owed?: Change[] | undefined;
  /** Its own last migrations have failed that check, so `migrationsRun` does not serve it. */
  readonly isUnfit?: boolean | undefined;
  /** The references between tenants from before a run. Present until that run has passed its check. */
  readonly tolerated?: Record<string, number> | undefined;
}

/** A placement at this release's migrations, as it is compared with others. */
export interface Reading {
  readonly shape: Shape;
  /** Absent if the placement's last run has left none. */
  readonly record: RunRecord | undefined;
}

export function pack(changes: Change[]): string {
  return deflateSync(JSON.stringify(changes)).toString('base64');
}

export function changesIn({ changes }: RunRecord): Change[] {
  if (!changes) return [];
  return JSON.parse(inflateSync(Buffer.from(changes, 'base64')).toString()) as Change[];
}

export function holds(change: Change, shape: Shape): boolean {
  return shape.has(change.id) !== (change.isRemoved === true);
}

/** The `since` of a run that failed halfway. What it did may be no migration's intent. */
export const UNSURE = -1;

/** The changes of earlier runs, and those of the run from `before` to `after`. */
export function changesAfter(earlier: Change[], before: Shape, after: Shape, since: number) {
  const changes = new Map(earlier.map((each) => [each.id, each]));
  const gone = [...before.values()].filter(({ id }) => !after.has(id));
  const made = [...after.values()].filter(({ id }) => !before.has(id));
  const handMade = gone.filter(({ id }) => changes.get(id)?.isRemoved ?? !changes.has(id));
  const lists = (parts: Part[], table: string | undefined) =>
    parts.some(({ kind, name }) => kind === 'table' && name === table);
  const isRenamed = (old: Part, { kind, name, table, type }: Part) =>
    old.kind === kind &&
    (old.table === table
      ? kind.endsWith('column') && old.type === type
      : old.name === name && lists(gone, old.table) && lists(made, table));
  const columns = gone.filter(({ kind }) => kind === 'column');
  const hasRenames = columns.some((old) => made.some((part) => isRenamed(old, part)));
  // A key's definition follows its columns, and an enum keeps the values that it had.
  const isRedefined = (old: Part, { kind, name, table }: Part) =>
    old.kind === kind &&
    old.name === name &&
    old.table === table &&
    (kind === 'type' ||
      (kind === 'constraint' && hasRenames) ||
      (kind !== 'column' && columns.some((column) => column.table === table)));
  for (const part of gone) changes.set(part.id, { ...part, since, isRemoved: true });
  // What was made by hand stays so. A tenant that misses such a change still has the old part.
  for (const part of made) {
    if (handMade.some((old) => isRenamed(old, part) || isRedefined(old, part)))
      changes.delete(part.id);
    else changes.set(part.id, { ...part, since });
  }
  return [...changes.values()];
}

/** Forgets the last run. A `down` may leave things that the remaining migrations do not make. */
export function changesAfterRevert(earlier: Change[]): Change[] {
  const last = earlier.reduce((latest, { since }) => Math.max(latest, since), 0);
  return earlier.filter(({ since }) => since !== UNSURE && since < last);
}

function tableOf({ pinned: { driver, source }, placement }: PinnedAdminSession): string {
  const name = source.options.migrationsTableName ?? 'migrations';
  return `${driver.escape(String(placement.schema ?? placement.database))}.${driver.escape(name)}`;
}

/** The migrations table must exist. */
export async function readRecord(admin: PinnedAdminSession): Promise<RunRecord> {
  const { notes } = admin.pinned.source.engine.administration;
  return JSON.parse((await notes?.read(admin.sql, tableOf(admin), COLUMN)) ?? '{}') as RunRecord;
}

/** It needs the placement's lock. A placement with no migration keeps no record. */
export async function writeRecord(admin: PinnedAdminSession, record: RunRecord): Promise<void> {
  const { notes } = admin.pinned.source.engine.administration;
  const table = tableOf(admin);
  const [last] = await admin.sql(`SELECT id FROM ${table} ORDER BY id DESC LIMIT 1`);
  if (!last) return;
  const id = Number(last.id);
  const update = (value: string) =>
    `UPDATE ${table} SET ${COLUMN} = CASE WHEN id = ${id} THEN ${value} END WHERE id = ${id} OR ${COLUMN} IS NOT NULL`;
  await notes?.write(admin.sql, table, COLUMN, update, JSON.stringify(record));
}
