// Finds the options of a data source that have no effect, for the boot to warn of. They are not
// refused, since an app runs with them. Each warning names the option, and what to use instead.

import { distance } from 'fastest-levenshtein';
import { parseUrl } from '../engines/connection-url';
import { isJavaScriptClient } from '../engines/postgres/pool-hooks';
import { isObject, pathTo } from '../tenants/validation';
import { ormOptionsOf } from './known-options';
import { POOL_OPTIONS, ROUTING_OPTIONS, type TenancyDataSourceOptions } from './source-options';
import { weakensTls } from './url-tls';

/** For each option, the advice if it has no effect with this value. */
type Advice = Readonly<Record<string, (value: unknown) => string | false>>;

const always = (advice: string) => () => advice;
const ifTruthy = (advice: string) => (value: unknown) => Boolean(value) && advice;

const NO_RETRY =
  'The boot does not wait for a database: statements get DATA_SOURCE_UNAVAILABLE until it is up';
const OWN_POOLS = "The library has pools of its own, and does not use the driver's";

const IGNORED: Advice = {
  retryAttempts: always(NO_RETRY),
  retryDelay: always(NO_RETRY),
  toRetry: always(NO_RETRY),
  verboseRetryLog: ifTruthy(NO_RETRY),
  manualInitialization: ifTruthy(
    'The data source is set up at boot, and initialize() does nothing. To migrate later, turn migrationsRun and synchronize off, and use TenantMigrator',
  ),
  nativeDriver: ifTruthy("The library always uses pg's JavaScript client"),
  connectorPackage: (value) => value !== 'mysql2' && 'The library always uses mysql2',
};

const IGNORED_IN_PG_EXTRA: Advice = {
  Client: (value) =>
    Boolean(value) && !isJavaScriptClient(value) && "It must extend pg's JavaScript Client",
  Promise: ifTruthy(OWN_POOLS),
  log: ifTruthy(`${OWN_POOLS}. TenantDataSources.stats() shows their state`),
};

const IGNORED_IN_MYSQL_EXTRA: Advice = {
  maxIdle: always('Use pool.min and pool.idleTimeoutMs'),
  idleTimeout: always('Use pool.idleTimeoutMs'),
  queueLimit: ifTruthy('Use pool.waitTimeoutMs'),
  waitForConnections: (value) => !value && 'Use pool.waitTimeoutMs',
  resetOnRelease: ifTruthy('The library resets a connection when SQL may have left state on it'),
};

const IGNORED_IN_EXTRA: Readonly<Record<string, Advice>> = {
  postgres: IGNORED_IN_PG_EXTRA,
  mysql: IGNORED_IN_MYSQL_EXTRA,
  mariadb: IGNORED_IN_MYSQL_EXTRA,
};

/** The drivers' names for options that TypeORM names otherwise. */
const ALIASES: Readonly<Record<string, string>> = {
  user: 'username',
  max: 'poolSize',
  connectionlimit: 'poolSize',
  connectionstring: 'url',
};

/** A name without its case, its separators and its unit of time. */
function stemOf(name: string): string {
  return name.toLowerCase().replace(/[_-]|(ms|millis|seconds)$/g, '');
}

/** The option that an unknown key was most likely meant to be. */
function meantBy(key: string, known: readonly string[]): string | undefined {
  const stem = stemOf(key.slice(0, 64));
  if (Object.hasOwn(ALIASES, stem)) return ALIASES[stem];
  const [nearest] = [...known, ...POOL_OPTIONS.map((name) => `pool.${name}`)]
    .map((name) => ({ name, edits: distance(stem, stemOf(name.replace('pool.', ''))) }))
    .filter(({ edits }) => edits <= stem.length / 4)
    .sort((a, b) => a.edits - b.edits);
  return nearest?.name;
}

function unknownKeys(options: TenancyDataSourceOptions, path: string): string[] {
  const ofOrm = ormOptionsOf(options.type);
  const known = [...ROUTING_OPTIONS, 'preparedStatements', ...(ofOrm ?? [])];
  return Object.entries(options).flatMap(([key, value]) => {
    if (value === undefined || known.includes(key)) return [];
    const meant = meantBy(key, known);
    // Another driver's options are not listed, so there only a wrong unit or case is certain.
    if (!ofOrm && (!meant || stemOf(meant) !== stemOf(key))) return [];
    const advice = meant ? `Did you mean "${meant}"?` : 'Remove it.';
    return `${pathTo(path, key)} is not a known option for ${options.type}. ${advice}`;
  });
}

function ignoredKeys(options: unknown, advice: Advice | undefined, path: string): string[] {
  if (!isObject(options)) return [];
  return Object.entries(advice ?? {}).flatMap(([key, adviceFor]) => {
    const text = options[key] !== undefined && adviceFor(options[key]);
    return text ? `${pathTo(path, key)} has no effect. ${text}.` : [];
  });
}

/** Where the source's own URL asks for TLS, `extra.ssl` cannot ask for less. */
function overruledTls({ type, url, extra }: TenancyDataSourceOptions, path: string): string[] {
  const { ssl } = url ? parseUrl(String(type), url, `${path}.url`) : { ssl: undefined };
  if (!weakensTls(ssl, (extra as { ssl?: unknown } | undefined)?.ssl)) return [];
  return [
    `${path}.extra.ssl asks for less than the TLS in url, and url wins. To trust the server's certificate, give its CA. To skip the check, say so in url.`,
  ];
}

/** @param isolationLevels Those that the driver supports. TypeORM 0.3 has no such list. */
export function sourceWarnings(
  name: string,
  options: TenancyDataSourceOptions,
  isolationLevels: readonly unknown[] | undefined,
): string[] {
  const path = pathTo('dataSources', name);
  const ofThisSource: Advice = {
    name: (value) => value !== name && `A data source is named by its key, here "${name}"`,
    isolationLevel: (value) =>
      isolationLevels?.includes(value) === false &&
      `Transactions fail until it is one of: ${isolationLevels.join(', ')}`,
  };
  return [
    ...unknownKeys(options, path),
    ...overruledTls(options, path),
    ...ignoredKeys(options, { ...IGNORED, ...ofThisSource }, path),
    ...ignoredKeys(options.extra, IGNORED_IN_EXTRA[String(options.type)], `${path}.extra`),
  ];
}
