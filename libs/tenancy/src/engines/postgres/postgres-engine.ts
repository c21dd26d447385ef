// The engine for PostgreSQL. It connects with pg directly, not through TypeORM's pool, and maps
// SQLSTATE codes to the failures that sessions act on.

import type * as pg from 'pg';
import type { DataSourceOptions, Driver } from 'typeorm';
import { LoggerFactory } from 'typeorm/logger/LoggerFactory';
import type { Endpoint } from '../endpoint';
import { driverErrorOf, type Engine, type Failure } from '../engine';
import { refusalOf } from '../fence';
import { loadDriver } from '../load-driver';
import { schemaNaming } from '../naming';
import { POSTGRES } from '../dialect';
import { postgresAdministration } from './administration';
import { postgresDepartures } from './departures';
import { bindingSettingsOf } from './binding';
import { fenceOf } from './fence-check';
import { hasReplayed } from './log-position';
import { isJavaScriptClient, type PoolHooks } from './pool-hooks';
import { PostgresConnection } from './postgres-connection';
import { preparableTexts } from './preparable';
import { PreparedStatements } from './prepared-statements';
import { postgresRowSecurity } from './row-security';

const CONNECT_TIMEOUT_MS = 5_000;
const PREPARED_STATEMENTS = 200;

const FAILURES: Record<string, Failure> = {
  '25006': 'readOnly',
  '25P02': 'aborted',
  '3D000': 'noDatabase',
  '42P01': 'needsPrimary',
  '42703': 'needsPrimary',
  // Not supported, or not in that state: an unlogged table or a WAL function, during recovery.
  '0A000': 'needsPrimary',
  '55000': 'needsPrimary',
  '57P01': 'lost',
  '57P02': 'lost',
  '57P03': 'lost',
};

function clientConfig({ options }: Endpoint): pg.ClientConfig {
  return {
    host: options.socketPath ?? options.host,
    port: options.port,
    user: options.username,
    password: options.password as pg.ClientConfig['password'],
    database: options.database,
    ssl: options.ssl as pg.ClientConfig['ssl'],
    application_name: options.applicationName as string | undefined,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
    ...options.extra,
    // The caller's deadline covers the hooks and the first question too.
    connectionTimeoutMillis: 0,
  };
}

/** A pooler names a backend by 32 random bits, and no system has a process id of over 22. */
function hasMadeUpProcess(client: pg.Client): boolean {
  return (client as pg.Client & { processID: number }).processID >>> 22 > 0;
}

/** TypeORM's `logNotifications`: notices and notifications go to the data source's logger. */
function logNotifications(client: pg.Client, { options }: Endpoint): void {
  const { logger: kind, logging } = options as Partial<DataSourceOptions>;
  const logger = new LoggerFactory().create(kind, logging);
  client.on('notice', ({ message }) => void logger.log('info', message));
  client.on('notification', ({ channel, payload }) => {
    logger.log('info', `Received NOTIFY on channel ${channel}: ${payload}.`);
  });
}

/** Gives TypeORM's driver the version that the server states as a client logs in. */
function reportVersion(client: pg.Client, driver: Driver): void {
  client.connection.on('parameterStatus', (status: Record<string, string>) => {
    if (status.parameterName === 'server_version')
      driver.version ??= /^[\d.]+/.exec(status.parameterValue ?? '')?.[0];
  });
}

export function postgresEngine(): Engine {
  let ormDriver: Driver | undefined;
  const preparable = preparableTexts();
  return {
    isolations: ['database', 'schema', 'row'],
    supportedOptions: ['statementTimeoutMs', 'preparedStatements'],
    defaultPort: 5432,
    naming: schemaNaming(63, 'public'),
    dialect: POSTGRES,
    driverFeatures: { isGeneratedColumnsSupported: true },
    administration: postgresAdministration,
    departures: postgresDepartures,
    rowSecurity: postgresRowSecurity,
    bindingSettings: bindingSettingsOf,
    fenceOf,
    hasReplayed,
    serializableNeedsPrimary: true,
    connectTimeoutMs: ({ extra, connectTimeoutMS }) =>
      Number(extra?.connectionTimeoutMillis ?? connectTimeoutMS) || CONNECT_TIMEOUT_MS,

    async connect(endpoint, onLost, signal, onLogin) {
      const { driver, parseInt8, poolErrorHandler, preparedStatements } = endpoint.options;
      const { Client, defaults } = (driver as typeof pg | undefined) ?? loadDriver('pg');
      // pg has this as a global switch only, and TypeORM sets it the same way.
      if (typeof parseInt8 === 'boolean') defaults.parseInt8 = parseInt8;
      const extra: PoolHooks & { allowExitOnIdle?: boolean } = endpoint.options.extra ?? {};
      const Chosen = isJavaScriptClient(extra.Client) ? extra.Client : Client;
      const client = new Chosen(clientConfig(endpoint));
      if (endpoint.options.logNotifications) logNotifications(client, endpoint);
      if (ormDriver && !ormDriver.version) reportVersion(client, ormDriver);
      const max = (preparedStatements as number | undefined) ?? PREPARED_STATEMENTS;
      const connection = new PostgresConnection(client, onLost, {
        preparedStatements: ({ schemas, readsCatalog }) =>
          new PreparedStatements(readsCatalog ? max : 0, preparable, schemas),
        allowExitOnIdle: extra.allowExitOnIdle,
        onIdleError: poolErrorHandler as ((error: Error) => unknown) | undefined,
      });
      client.once('connect', () => onLogin?.(hasMadeUpProcess(client)));
      signal?.addEventListener('abort', () => connection.destroy(signal.reason as Error));
      try {
        await connection.open(extra);
      } catch (error) {
        client.connection.stream.destroy();
        throw error;
      }
      return connection;
    },

    // Only DDL depends on the version, so it can wait for the first connection.
    detectServerVersion(driver) {
      ormDriver = driver;
      return Promise.resolve();
    },

    classify(error) {
      const { code = '', message = '' } = driverErrorOf(error);
      if (['40001', '25006'].includes(code) && message.includes('recovery')) return 'needsPrimary';
      // PgBouncer reports a missing database as a protocol violation.
      if (code === '08P01' && /database .* does not exist/.test(message)) return 'noDatabase';
      return FAILURES[code] ?? refusalOf(code);
    },

    refusedByServer(error) {
      const { code = '', message = '' } = driverErrorOf(error);
      // PgBouncer reports every refusal as a protocol violation.
      if (code === '08P01')
        return /authentication failed|no such user|login rejected/.test(message);
      return /^(28|3D|42)/.test(code);
    },

    isConflict: (error) => ['40001', '40P01'].includes(driverErrorOf(error).code ?? ''),
  };
}
