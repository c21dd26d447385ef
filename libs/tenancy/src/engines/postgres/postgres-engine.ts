// The engine for PostgreSQL. It connects with pg directly, not through TypeORM's pool, and maps
// SQLSTATE codes to the failures that sessions act on.

import type * as pg from 'pg';
import type { DataSourceOptions, Driver } from 'typeorm';
import { LoggerFactory } from 'typeorm/logger/LoggerFactory';
import type { Endpoint } from '../endpoint';
import { driverErrorOf, type Engine, type Failure } from '../engine';
import { loadDriver } from '../load-driver';
import { schemaNaming } from '../naming';
import { STANDARD_STRING } from '../statements';
import { postgresAdministration } from './administration';
import { batchQueryClass, type BatchQueryClass } from './batch-query';
import { bindingSettingsOf } from './binding';
import { PostgresConnection } from './postgres-connection';
import { postgresRowSecurity } from './row-security';

const CONNECT_TIMEOUT_MS = 5_000;

const FAILURES: Record<string, Failure> = {
  '25006': 'readOnly',
  '25P02': 'aborted',
  '3D000': 'noDatabase',
  '42P01': 'notReplayed',
  '42703': 'notReplayed',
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
    connectionTimeoutMillis: (options.connectTimeoutMS as number) || CONNECT_TIMEOUT_MS,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
    ...options.extra,
  };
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

function logSequenceNumber(position: string): bigint | undefined {
  const [, high, low] = /^([0-9A-F]{1,8})\/([0-9A-F]{1,8})$/.exec(position) ?? [];
  return high && low ? (BigInt(`0x${high}`) << 32n) + BigInt(`0x${low}`) : undefined;
}

export function postgresEngine(): Engine {
  let BatchQuery: BatchQueryClass | undefined;
  let ormDriver: Driver | undefined;
  return {
    isolations: ['database', 'schema', 'row'],
    supportedOptions: ['statementTimeoutMs', 'preparedStatements'],
    defaultPort: 5432,
    naming: schemaNaming(63, 'public'),
    stringLiteral: STANDARD_STRING,
    driverFeatures: { isGeneratedColumnsSupported: true },
    administration: postgresAdministration,
    rowSecurity: postgresRowSecurity,
    bindingSettings: bindingSettingsOf,

    async connect(endpoint, onLost) {
      const { driver, parseInt8, poolErrorHandler, preparedStatements = 0 } = endpoint.options;
      const { Client, Query, defaults } = (driver as typeof pg | undefined) ?? loadDriver('pg');
      // pg has this as a global switch only, and TypeORM sets it the same way.
      if (typeof parseInt8 === 'boolean') defaults.parseInt8 = parseInt8;
      const client = new Client(clientConfig(endpoint));
      if (endpoint.options.logNotifications) logNotifications(client, endpoint);
      if (ormDriver && !ormDriver.version) reportVersion(client, ormDriver);
      BatchQuery ??= batchQueryClass(Query);
      const connection = new PostgresConnection(
        client,
        BatchQuery,
        preparedStatements as number,
        onLost,
        poolErrorHandler as ((error: Error) => unknown) | undefined,
      );
      try {
        await client.connect();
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
      if (code === '40001' && message.includes('recovery')) return 'notReplayed';
      // PgBouncer reports a missing database as a protocol violation.
      if (code === '08P01' && /database .* does not exist/.test(message)) return 'noDatabase';
      return FAILURES[code];
    },

    refusedByServer: (error) => /^(28|3D|42)/.test(driverErrorOf(error).code ?? ''),

    hasReplayed(replayed, written) {
      const [has, needs] = [logSequenceNumber(replayed), logSequenceNumber(written)];
      return has !== undefined && needs !== undefined && has >= needs;
    },
  };
}
