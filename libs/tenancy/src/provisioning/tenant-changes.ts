// Merges the changes of `TenantManager.update()` into a record.

import type { TenantPlacement, TenantRecord } from '../tenants/tenant';
import { unfinishedMoves } from '../tenants/unfinished-moves';
import { isObject, pathTo, throwIfProblems } from '../tenants/validation';

/** `T` with each key optional, and `null` to remove it. */
type Removable<T> = { [Key in keyof T]?: T[Key] | null };

/** What `update()` changes. Settings and placements are merged key by key; `null` removes a key. */
export interface TenantChanges extends Removable<
  Pick<TenantRecord, 'name' | 'description' | 'settings'>
> {
  /** Changes to placements, by data source. No data is moved. */
  dataSources?: Record<string, Removable<TenantPlacement> | null>;
}

export const CHANGEABLE = ['name', 'description', 'dataSources', 'settings'];

const MAX_FIELDS = 100;

type Merge = (base: unknown, patch: unknown, key: string) => unknown;

/** Merges one level, and leaves each value to `inner`. */
function byKey(inner: Merge = (_base, patch) => patch): Merge {
  return (base, patch) => {
    if (!isObject(patch)) return patch;
    const entries = new Map<string, unknown>(isObject(base) ? Object.entries(base) : []);
    for (const [key, value] of Object.entries(patch)) {
      if (value === null) entries.delete(key);
      else if (value !== undefined) entries.set(key, inner(entries.get(key), value, key));
    }
    return Object.fromEntries(entries);
  };
}

const mergeRecord = byKey((base, patch, key) =>
  (key === 'dataSources' ? byKey(byKey()) : byKey())(base, patch, key),
);

/** The record with the changes made. The caller must validate it. */
export function withChanges(record: TenantRecord, changes: TenantChanges): TenantRecord {
  return mergeRecord(record, changes, '') as TenantRecord;
}

/** The paths that the changes set or remove, such as `settings.plan`. It has none of their values. */
export function changedFields({ settings, dataSources, ...others }: TenantChanges): string[] {
  const given = (value: object) => Object.entries(value).filter(([, each]) => each !== undefined);
  const paths = (path: string, value: unknown, depth: number): string[] =>
    depth > 0 && isObject(value)
      ? given(value).flatMap(([key, each]) => paths(pathTo(path, key), each, depth - 1))
      : [path];
  return [
    ...given(others).map(([key]) => key),
    ...(settings === undefined ? [] : paths('settings', settings, 1)),
    ...(dataSources === undefined ? [] : paths('dataSources', dataSources, 2)),
  ].slice(0, MAX_FIELDS);
}

/** A move goes by the placements that the record had when it began. */
export function refuseChangeUnderMove(
  before: TenantRecord,
  after: TenantRecord,
  changes: TenantChanges,
): void {
  const known = unfinishedMoves(before).map(({ id }) => id);
  const problems = unfinishedMoves(after).flatMap(({ id, source, switched }) => {
    if (!known.includes(id)) return ['changes.dataSources has a name that is kept for moves'];
    return switched || changes.dataSources?.[source] === undefined
      ? []
      : [
          `changes.dataSources.${source} cannot change during a move. Wait for its end, or run "tenancy clean-up"`,
        ];
  });
  throwIfProblems('The tenant is not valid', problems, 'TENANT_INVALID');
}

export function refuseOtherKeys(input: unknown, allowed: string[], path: string): void {
  const problems = isObject(input)
    ? Object.keys(input)
        .filter((key) => !allowed.includes(key))
        .map(
          (key) =>
            `${path}.${/^\w{0,64}/.exec(key)?.[0]} cannot be set; use one of: ${allowed.join(', ')}`,
        )
    : [`${path} must be an object`];
  throwIfProblems('The tenant is not valid', problems, 'TENANT_INVALID');
}
