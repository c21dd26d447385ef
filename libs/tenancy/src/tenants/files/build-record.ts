// Builds a `TenantRecord` from a file's parsed values, whatever the format. It returns only a
// record that has passed validation, and reports a problem with its line number.

import type { TenantRecord } from '../tenant';
import { TENANT_ID } from '../tenant-id';
import { tenantProblems } from '../tenant-record.schema';
import { isObject, pathTo, UNSAFE_KEYS } from '../validation';
import { type FileEntry, FileProblem, type KeyPath, MAX_DEPTH } from './file-entry';
import type { Environment } from './placeholders';
import { recordPath } from './record-keys';
import { typedValue } from './typed-value';

type Branch = Record<string | number, unknown>;

/** `fileStem` becomes the id if the file has no `id`, and no `name` that is a valid id. */
export function buildRecord(
  entries: FileEntry[],
  fileStem: string,
  env: Environment,
): TenantRecord {
  const record: Branch = {};
  const lines = new Map<string, number>();
  for (const entry of entries) {
    if (typeof entry.path[0] !== 'string') {
      if (entry.path.length === 0 && isObject(entry.value)) continue;
      throw new FileProblem('expected the keys and values of one tenant', entry.line);
    }
    const path = recordPath(entry.path);
    if (!path) continue;
    put(record, path, typedValue(path, entry, env), entry.line);
    path.forEach((_, index) => {
      const name = pathName(path.slice(0, index + 1));
      if (!lines.has(name)) lines.set(name, entry.line);
    });
  }
  // An editor empties a file before it writes it, and that must not reset a tenant's placement.
  if (entries.length === 0) throw new FileProblem('the file is empty. Give it an id or a name', 1);

  record.id ??=
    typeof record.name === 'string' && TENANT_ID.test(record.name) ? record.name : fileStem;
  const [problem] = tenantProblems(record, '');
  if (problem) throw new FileProblem(withoutStrayKey(problem), lineOf(problem, lines));
  return record as unknown as TenantRecord;
}

function put(record: Branch, path: KeyPath, value: unknown, line: number): void {
  if (path.length > MAX_DEPTH) throw new FileProblem('there are too many levels', line);
  let branch = record;
  for (const [index, key] of path.entries()) {
    if (UNSAFE_KEYS.includes(String(key))) {
      throw new FileProblem(`"${key}" is a reserved name. Choose another`, line);
    }
    if (Array.isArray(branch) !== (typeof key === 'number')) throw repeatedKey(line);
    if (Array.isArray(branch) && Number(key) > branch.length) {
      throw new FileProblem('a list skips an index. Number its items from [0], in order', line);
    }
    const next = path[index + 1];
    if (!Object.hasOwn(branch, key)) {
      branch[key] = next === undefined ? value : typeof next === 'number' ? [] : {};
    } else if (next === undefined || typeof branch[key] !== 'object' || branch[key] === null) {
      throw repeatedKey(line);
    }
    branch = branch[key] as Branch;
  }
}

function repeatedKey(line: number): FileProblem {
  return new FileProblem('this key was already set above. Keep one', line);
}

function pathName(path: KeyPath): string {
  return path.reduce<string>((name, key) => pathTo(name, key), '');
}

/** The line of the key that a problem starts with, or of the nearest key above it. */
function lineOf(problem: string, lines: Map<string, number>): number {
  let [name = ''] = problem.split(' ');
  while (name && !lines.has(name)) name = name.slice(0, Math.max(name.search(/[.[][^.[]*$/), 0));
  return lines.get(name) ?? 1;
}

/** Hides an unknown key that resembles no known one: it may be a password on its own line. */
function withoutStrayKey(problem: string): string {
  return problem.replace(/^\S+ is not a known key(?=; use one of)/, 'this key is not known');
}
