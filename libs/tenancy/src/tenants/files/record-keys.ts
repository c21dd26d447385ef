// Maps the keys in a tenant file to those of `TenantRecord`, including Spring's spellings such as
// `spring.datasource.jdbc-url`. The keys inside `settings` are never respelled.

import { type KeyPath, splitKey } from './file-entry';

const RECORD_KEYS = ['id', 'name', 'description', 'status', 'dataSources', 'settings'];
// prettier-ignore
const PLACEMENT_KEYS = [
  'isolation', 'database', 'schema', 'url', 'username', 'password', 'adminUrl', 'replicas',
];
const REPLICA_KEYS = ['url', 'weight'];
const PROVISIONING_KEYS = ['key', 'adopt', 'started', 'ready'];
const SPRING_NAMES = new Map([
  ['jdbcurl', 'url'],
  ['user', 'username'],
]);

/**
 * The path in a `TenantRecord` for a key in a file, or nothing for a key that only Java needs. An
 * unknown key is left as it is, so that validation refuses it.
 */
export function recordPath(written: KeyPath): KeyPath | undefined {
  let path = splitDottedKeys(written);
  if (relaxed(path[0]) === 'spring' && relaxed(path[1]) === 'datasource') path = path.slice(1);
  if (relaxed(path[0]) === 'datasource') path = ['dataSources', 'default', ...path.slice(1)];

  const respell = (index: number, known: string[]) => {
    const typed = relaxed(path[index]);
    const name = known.find((key) => relaxed(key) === (SPRING_NAMES.get(typed) ?? typed));
    if (name) path[index] = name;
  };
  respell(0, [...RECORD_KEYS, 'provisioning', 'createdAt', 'updatedAt']);
  if (path[0] === 'provisioning') respell(1, PROVISIONING_KEYS);
  if (path[0] !== 'dataSources') return path;
  if (relaxed(path[2]) === 'driverclassname') return undefined;
  respell(1, ['default']);
  respell(2, PLACEMENT_KEYS);
  if (path[2] === 'replicas') {
    if (/^\d+$/.test(String(path[3]))) path[3] = Number(path[3]);
    respell(4, REPLICA_KEYS);
  }
  return path;
}

/**
 * Splits keys such as `datasource.url`, as Spring does. Data source and setting names stay whole.
 */
function splitDottedKeys(written: KeyPath): KeyPath {
  const path: KeyPath = [];
  for (const key of written) {
    const section = relaxed(path[0]);
    const isName = section === 'settings' || (section === 'datasources' && path.length === 1);
    path.push(...(isName || typeof key === 'number' ? [key] : splitKey(key.trim())));
  }
  return path;
}

/** Ignores case, dashes, underscores and spaces, like Spring's relaxed binding. */
function relaxed(key: string | number | undefined): string {
  return String(key ?? '')
    .toLowerCase()
    .replace(/[-_\s]/g, '');
}
