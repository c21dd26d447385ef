// The engine for MySQL and MariaDB. It connects with mysql2 directly, not through TypeORM's pool. A
// schema tenant is a database reached with USE, and a row tenant uses the view database.

import type * as mysql from 'mysql2';
import type { ConnectionOptions, Endpoint } from '../endpoint';
import { driverErrorOf, type Engine, type Failure } from '../engine';
import { moveTable, refusalOf } from '../fence';
import { loadDriver } from '../load-driver';
import { databaseNaming } from '../naming';
import { connectOnce } from '../server-version';
import { MYSQL } from '../dialect';
import { mysqlAdministration } from './administration';
import { mysqlDepartures } from './departures';
import { hasReplayed } from './gtid';
import { MysqlConnection } from './mysql-connection';
import { pauseLock, viewDatabase } from './names';
import { identifier } from './quoting';
import { mysqlRowSecurity } from './row-security';

const CONNECT_TIMEOUT_MS = 5_000;

const FAILURES: Record<number, Failure> = {
  1290: 'readOnly',
  1792: 'readOnly',
  1836: 'readOnly',
  1049: 'noDatabase',
  1044: 'needsPrimary',
  1054: 'needsPrimary',
  1142: 'needsPrimary',
  1146: 'needsPrimary',
  1053: 'lost',
  1927: 'lost',
};
/** A deadlock, and MariaDB's serialization failure. */
const CONFLICTS = [1213, 1020];
/**
 * No such database, or the account may not log in: wrong, locked, expired, or without TLS.
 * MySQL 8.4 answers an unknown account with a random plugin, which may not be loaded (1524).
 */
const REFUSALS = [1044, 1045, 1049, 1130, 1524, 1698, 1862, 3118, 3159, 4151];
const NEVER_COMMITS = ['select', 'insert', 'update', 'delete'];
const COMMITS =
  /^(?:truncate|alter|rename|grant|revoke|lock\s+tables?|optimize|repair|(?:create|drop)(?!\s+(?:or\s+replace\s+)?temporary))\b/i;
const DRIVER_OPTIONS = [
  ...['host', 'port', 'socketPath', 'password', 'database', 'ssl', 'charset', 'timezone', 'flags'],
  ...['connectTimeout', 'insecureAuth', 'supportBigNumbers', 'bigNumberStrings', 'dateStrings'],
  ...['debug', 'trace', 'multipleStatements'],
];
const POOL_OPTIONS = [
  'connectionLimit',
  'maxIdle',
  'idleTimeout',
  'queueLimit',
  'waitForConnections',
];

/** What TypeORM's own driver would pass to mysql2. */
function clientConfig({ options }: Endpoint): mysql.ConnectionOptions {
  const given = DRIVER_OPTIONS.filter((name) => options[name] !== undefined);
  const extra = Object.entries(options.extra ?? {}).filter(
    ([name]) => !POOL_OPTIONS.includes(name),
  );
  return {
    supportBigNumbers: true,
    bigNumberStrings: true,
    stringifyObjects: true,
    keepAliveInitialDelay: 10_000,
    user: options.username,
    ...Object.fromEntries([...given.map((name) => [name, options[name]] as const), ...extra]),
    // The caller's deadline covers the log-in and the first question too.
    connectTimeout: 0,
  };
}

function connectTimeoutMs({ extra, connectTimeout }: ConnectionOptions): number {
  return Number(extra?.connectTimeout ?? connectTimeout) || CONNECT_TIMEOUT_MS;
}

export function mysqlEngine(): Engine {
  return {
    isolations: ['database', 'schema', 'row'],
    supportedOptions: ['statementTimeoutMs'],
    defaultPort: 3306,
    naming: databaseNaming(64),
    dialect: MYSQL,
    administration: mysqlAdministration,
    departures: mysqlDepartures,
    rowSecurity: mysqlRowSecurity,
    hasReplayed,
    connectTimeoutMs,

    async connect(endpoint, onLost, signal, onLogin) {
      const driver = (endpoint.options.driver as typeof mysql | undefined) ?? loadDriver('mysql2');
      const client = driver.createConnection(clientConfig(endpoint));
      const connection = new MysqlConnection(client, onLost);
      client.once('connect', () => onLogin?.());
      signal?.addEventListener('abort', () => connection.destroy(signal.reason as Error));
      try {
        await connection.open();
      } catch (error) {
        await connection.close();
        throw error;
      }
      return connection;
    },

    bindingSettings({ isolation, database, tenantId }, { admin, reporting, timeoutMs }) {
      const settings: Record<string, string> = timeoutMs ? { timeoutMs: String(timeoutMs) } : {};
      if (isolation !== 'schema' && isolation !== 'row' && !reporting) return settings;
      const throughViews = isolation === 'row' && !admin && !reporting;
      settings.shared = 'yes';
      settings.database = throughViews ? viewDatabase(database) : String(database);
      if (throughViews) Object.assign(settings, { tenant: tenantId ?? '', tables: database });
      return settings;
    },

    async detectServerVersion(driver, endpoint, reach) {
      // The data source's own database may not exist yet.
      const anywhere = { ...endpoint, options: { ...endpoint.options, database: undefined } };
      const { options } = await reach(anywhere);
      await connectOnce(driver, options, connectTimeoutMs(options));
    },

    // Row tenants' views check their fence by themselves.
    fenceOf: ({ isolation, database, move }) =>
      move && isolation !== 'row'
        ? { name: identifier(database, moveTable(move)), lock: pauseLock(move), moving: true }
        : undefined,

    classify(error) {
      const { errno = 0, sqlState } = driverErrorOf(error);
      return FAILURES[errno] ?? refusalOf(sqlState);
    },

    refusedByServer: (error) => REFUSALS.includes(driverErrorOf(error).errno ?? 0),
    isConflict: (error) => CONFLICTS.includes(driverErrorOf(error).errno ?? 0),
    commitsImplicitly: (sql) =>
      (sql.includes(';') || !NEVER_COMMITS.includes(MYSQL.firstWord(sql))) &&
      MYSQL.readings(sql)
        .flat()
        .some((code) => COMMITS.test(code.trimStart())),
  };
}
