import type { TypeOrmModuleOptions } from '@nestjs/typeorm';
import type { DataSourceOptions } from 'typeorm';
import type { COMMON, MYSQL, POSTGRES } from './known-options';
import { sourceWarnings } from './source-warnings';

type OptionsOf<Type> =
  keyof Extract<DataSourceOptions, { type: Type }> | keyof TypeOrmModuleOptions;
type None<Unlisted extends never> = Unlisted;
/** Fails to compile when TypeORM or Nest gains an option, until someone has looked at it. */
export type EveryOptionIsListed = [
  None<Exclude<OptionsOf<'postgres'>, (typeof COMMON | typeof POSTGRES)[number]>>,
  None<Exclude<OptionsOf<'mysql' | 'mariadb'>, (typeof COMMON | typeof MYSQL)[number]>>,
];

const warningsOf = (options: object, type = 'postgres') =>
  sourceWarnings('default', { type, ...options } as never, ['READ COMMITTED', 'SERIALIZABLE']);

describe('The warnings about a data source', () => {
  it.each([
    ['postgres', 'maxLagMs', 'maxLag'],
    ['postgres', 'statement_timeout', 'statementTimeoutMs'],
    ['postgres', 'syncronize', 'synchronize'],
    ['postgres', 'preparedStatement', 'preparedStatements'],
    ['postgres', 'connectTimeout', 'connectTimeoutMS'],
    ['postgres', 'idleTimeoutMillis', 'pool.idleTimeoutMs'],
    ['postgres', 'user', 'username'],
    ['mysql', 'connectTimeoutMS', 'connectTimeout'],
    ['mssql', 'maxLagMs', 'maxLag'],
  ])('on %s, take %s for %s', (type, typed, meant) => {
    expect(warningsOf({ [typed]: 1 }, type)).toEqual([
      `dataSources.default.${typed} is not a known option for ${type}. Did you mean "${meant}"?`,
    ]);
  });

  it.each<[string, object, string, ...string[]]>([
    ['keepConnectionAlive', { keepConnectionAlive: true }, 'Remove it'],
    ['schema', { schema: 'shop' }, 'not a known option for mysql', 'mysql'],
    ['retryAttempts', { retryAttempts: 0 }, 'does not wait'],
    ['retryDelay', { retryDelay: 100 }, 'does not wait'],
    ['toRetry', { toRetry: () => true }, 'does not wait'],
    ['verboseRetryLog', { verboseRetryLog: true }, 'does not wait'],
    ['manualInitialization', { manualInitialization: true }, 'TenantMigrator'],
    ['name', { name: 'reports' }, 'named by its key'],
    ['nativeDriver', { nativeDriver: {} }, 'JavaScript client'],
    ['isolationLevel', { isolationLevel: 'SNAPSHOT' }, 'READ COMMITTED, SERIALIZABLE'],
    ['extra.Client', { extra: { Client: class {} } }, 'JavaScript Client'],
    ['extra.ssl', { url: 'postgres://h/d?sslmode=require', extra: { ssl: false } }, 'url wins'],
    ['extra.queueLimit', { extra: { queueLimit: 5 } }, 'pool.waitTimeoutMs', 'mariadb'],
    ['connectorPackage', { connectorPackage: 'mysql' }, 'mysql2', 'mysql'],
  ])('name %s, and what to do', (path, options, advice, ...[type]) => {
    const [warning, ...others] = warningsOf(options, type);
    expect(warning).toContain(`dataSources.default.${path} `);
    expect(warning).toContain(advice);
    expect(others).toEqual([]);
  });

  it.each<[string, object]>([
    ['postgres', { name: 'default', manualInitialization: false, retryDelay: undefined }],
    ['postgres', { maxLag: 1, isolationLevel: 'SERIALIZABLE', extra: { idleTimeoutMillis: 5 } }],
    ['mysql', { extra: { waitForConnections: true, queueLimit: 0, connectionLimit: 5 } }],
    ['mssql', { domain: 'corp', options: { encrypt: true }, port: 1433 }],
  ])('on %s, leave alone %j', (type, options) => {
    expect(warningsOf(options, type)).toEqual([]);
  });
});
