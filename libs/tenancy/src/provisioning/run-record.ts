// What a placement remembers of its runs of migrations, in a column of its migrations table. With
// it, a check tells what migrations have made from what was made by hand, and a failure lasts.

import { deflateSync, inflateSync } from 'node:zlib';
import type { PinnedAdminSession } from './admin-session';
import type { Part, Shape } from './shape';

const COLUMN = 'tenancy_result';

/** A part that migrations have made or removed. */
export interface Change extends Part {
  readonly isRemoved?: boolean;
  /** The timestamp of the last migration before the run that did it, or 0. */
  readonly since: number;
}

export interface RunRecord {
  /** The digest of the migrations that had run when `changes` was written. */
  readonly at?: string;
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

/** The changes of earlier runs that still hold, and those of the run from `before` to `after`. */
export function changesAfter(earlier: Change[], before: Shape, after: Shape, since: number) {
  const changes = new Map(earlier.filter((each) => holds(each, after)).map((c) => [c.id, c]));
  const known = new Set(earlier.map(({ id }) => id));
  const gone = [...before.values()].filter(({ id }) => !after.has(id));
  // A hand-made index stays hand-made when a migration renames its table or its column.
  const isCarried = ({ kind, name, table }: Part) =>
    gone.some(
      (old) =>
        !known.has(old.id) &&
        old.kind === kind &&
        old.name === name &&
        (old.table !== table || old.type === undefined),
    );
  for (const part of gone) changes.set(part.id, { ...part, since, isRemoved: true });
  for (const part of after.values())
    if (!before.has(part.id) && !isCarried(part)) changes.set(part.id, { ...part, since });
  return [...changes.values()];
}

function tableOf({ pinned: { driver, source }, placement }: PinnedAdminSession): string {
  const name = source.options.migrationsTableName ?? 'migrations';
  return `${driver.escape(String(placement.schema ?? placement.database))}.${driver.escape(name)}`;
}

async function lastRow(admin: PinnedAdminSession) {
  const [row] = await admin.sql(`SELECT * FROM ${tableOf(admin)} ORDER BY id DESC LIMIT 1`);
  return row;
}

/** The migrations table must exist. */
export async function readRecord(admin: PinnedAdminSession): Promise<RunRecord> {
  let text = (await lastRow(admin))?.[COLUMN];
  // A run that stopped halfway, or one of an earlier release, has added rows with no record.
  if (text === null) {
    const [row] = await admin.sql(
      `SELECT ${COLUMN} FROM ${tableOf(admin)} WHERE ${COLUMN} IS NOT NULL ORDER BY id DESC LIMIT 1`,
    );
    text = row?.[COLUMN];
  }
  return typeof text === 'string' ? (JSON.parse(text) as RunRecord) : {};
}

/** It needs the placement's lock. A placement with no migration keeps no record. */
export async function writeRecord(admin: PinnedAdminSession, record: RunRecord): Promise<void> {
  const { sql, pinned } = admin;
  const [table, row] = [tableOf(admin), await lastRow(admin)];
  if (!row) return;
  const type = pinned.driver.supportedDataTypes.includes('longtext') ? 'longtext' : 'text';
  if (!(COLUMN in row)) await sql(`ALTER TABLE ${table} ADD ${COLUMN} ${type}`);
  const id = Number(row.id);
  await sql(
    `UPDATE ${table} SET ${COLUMN} = CASE WHEN id = ${id} THEN ${pinned.driver.createParameter('record', 0)} END
     WHERE id = ${id} OR ${COLUMN} IS NOT NULL`,
    [JSON.stringify(record)],
  );
}
