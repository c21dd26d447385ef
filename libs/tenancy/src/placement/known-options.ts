// The names of a data source's options, other than the library's own. source-warnings.spec.ts has
// the compiler check them against TypeORM's and Nest's types.

// prettier-ignore
export const COMMON = [
  'type', 'entities', 'subscribers', 'isolationLevel', 'migrations', 'migrationsTableName',
  'migrationsTransactionMode', 'metadataTableName', 'namingStrategy', 'logging', 'logger',
  'maxQueryExecutionTime', 'poolSize', 'synchronize', 'migrationsRun', 'dropSchema', 'entityPrefix',
  'entitySkipConstructor', 'extra', 'relationLoadStrategy', 'typename', 'cache', 'database',
  'driver', 'isolateWhereStatements', 'invalidWhereValuesBehavior', 'name', 'retryAttempts',
  'retryDelay', 'toRetry', 'autoLoadEntities', 'verboseRetryLog', 'manualInitialization',
] as const;

// prettier-ignore
export const POSTGRES = [
  'url', 'host', 'port', 'username', 'password', 'ssl', 'replication', 'schema',
  'nativeDriver', 'useUTC', 'connectTimeoutMS', 'uuidExtension', 'poolErrorHandler',
  'logNotifications', 'installExtensions', 'parseInt8', 'extensions', 'applicationName',
] as const;

// prettier-ignore
export const MYSQL = [
  'url', 'host', 'port', 'username', 'password', 'ssl', 'replication', 'socketPath',
  'charset', 'timezone', 'connectTimeout', 'acquireTimeout', 'insecureAuth', 'supportBigNumbers',
  'bigNumberStrings', 'dateStrings', 'debug', 'trace', 'multipleStatements', 'flags',
  'legacySpatialSupport', 'enableQueryTimeout',
] as const;

/** Options of TypeORM 0.3 alone, and those that typeorm-extension reads from a data source. */
// prettier-ignore
const OTHERS = [
  'baseDirectory', 'connectorPackage', 'seeds', 'factories', 'seedTracking', 'seedTableName',
];

/** The options that TypeORM and Nest have for a type. Absent for the drivers that are not listed. */
export function ormOptionsOf(type: string | undefined): readonly string[] | undefined {
  if (type === 'postgres') return [...COMMON, ...POSTGRES, ...OTHERS];
  return type === 'mysql' || type === 'mariadb' ? [...COMMON, ...MYSQL, ...OTHERS] : undefined;
}
