// Maps a MySQL or MariaDB URL, native or JDBC, to TypeORM's options. `TUNING` lists the parameters
// that are accepted and ignored.

import { mysqlTimeZone } from './mysql-time-zone';
import { mysqlTls } from './mysql-tls';
import type { ServerUrl } from './server-url';
import { splitAt } from './split-at';
import { statedGroup, type UrlOptions, UrlProblem } from './url-options';
import type { UrlParameters } from './url-parameters';

// prettier-ignore
const TUNING = [
  'autoReconnect', 'autoReconnectForPools', 'failOverReadOnly', 'maxReconnects', 'initialTimeout',
  'reconnect', 'socketTimeout', 'tcpNoDelay', 'cachePrepStmts', 'prepStmtCacheSize',
  'prepStmtCacheSqlLimit', 'useServerPrepStmts', 'cacheCallableStmts', 'useLocalSessionState',
  'useLocalTransactionState', 'rewriteBatchedStatements', 'useBulkStmts', 'cacheResultSetMetadata',
  'cacheServerConfiguration', 'elideSetAutoCommits', 'maintainTimeStats', 'useCursorFetch',
  'defaultFetchSize', 'nullCatalogMeansCurrent', 'nullDatabaseMeansCurrent', 'useInformationSchema',
  'useOldAliasMetadataBehavior', 'tinyInt1isBit', 'zeroDateTimeBehavior', 'permitMysqlScheme',
  'createDatabaseIfNotExist', 'maxAllowedPacket', 'useConfigs', 'logger', 'profileSQL',
  'logSlowQueries', 'slowQueryThresholdMillis', 'dumpQueriesOnException', 'useUsageAdvisor',
  'includeInnodbStatusInDeadlockExceptions', 'useColumnNamesInFindColumn', 'yearIsDateType',
  'transformedBitIsBoolean', 'noAccessToProcedureBodies', 'callableStmtCacheSize',
  'alwaysSendSetIsolation', 'useUnbufferedInput', 'useReadAheadInput', 'enableQueryTimeouts',
  'pinGlobalTxToPhysicalConnection', 'databaseTerm', 'tcpRcvBuf', 'tcpSndBuf',
];

/** Java's names for encodings, and MySQL's. Java's UTF-8 is the four-byte kind. */
const ENCODINGS = {
  utf8: 'utf8mb4',
  'utf-8': 'utf8mb4',
  utf8mb4: 'utf8mb4',
  latin1: 'latin1',
  'iso-8859-1': 'latin1',
  cp1252: 'latin1',
  'us-ascii': 'ascii',
  gbk: 'gbk',
  gb2312: 'gb2312',
  big5: 'big5',
  sjis: 'sjis',
  'euc-kr': 'euckr',
};

export function mysqlOptions(url: ServerUrl): UrlOptions {
  const { address, parameters } = url;
  parameters.ignore(TUNING);
  parameters.allowOnly(
    ['false'],
    'allowLoadLocalInfile',
    'allowLocalInfile',
    'allowUrlInLocalInfile',
    'autoDeserialize',
  );
  parameters.allowOnly(['true'], 'autocommit');
  const hostIsSocket = address.host?.startsWith('/');
  return {
    ...address,
    host: hostIsSocket ? undefined : address.host,
    socketPath:
      parameters.text('socketPath', 'socket', 'localSocket') ??
      (hostIsSocket ? address.host : undefined),
    username: parameters.text('user') ?? address.username,
    password: parameters.text('password') ?? address.password,
    ssl: mysqlTls(url),
    charset: charset(parameters),
    timezone: mysqlTimeZone(parameters),
    connectTimeout: parameters.integer('connectTimeout'),
    multipleStatements: parameters.flag('multipleStatements', 'allowMultiQueries'),
    supportBigNumbers: parameters.flag('supportBigNumbers'),
    bigNumberStrings: parameters.flag('bigNumberStrings'),
    dateStrings: parameters.flag('dateStrings'),
    flags: clientFlags(parameters),
    extra: statedGroup({
      localAddress: parameters.text('localAddress', 'localSocketAddress'),
      connectAttributes: connectAttributes(parameters),
      allowPublicKeyRetrieval: parameters.flag('allowPublicKeyRetrieval'),
      serverPublicKey: parameters.pemFile('serverRSAPublicKeyFile'),
      compress: parameters.flag('compress', 'useCompression'),
      enableKeepAlive: parameters.flag('enableKeepAlive', 'tcpKeepAlive'),
      decimalNumbers: parameters.flag('decimalNumbers'),
    }),
  };
}

/** mysql2's `flags`, which Connector/J has as parameters of their own. */
function clientFlags(parameters: UrlParameters): string[] | undefined {
  const flags = [
    ...(parameters.text('flags')?.toUpperCase().split(',') ?? []),
    ...(parameters.flag('useAffectedRows') ? ['-FOUND_ROWS'] : []),
    ...(parameters.flag('interactiveClient') ? ['INTERACTIVE'] : []),
  ];
  return flags.length > 0 ? flags : undefined;
}

/** Connector/J's `connectionAttributes=name:value,name:value`. */
function connectAttributes(parameters: UrlParameters): Record<string, string> | undefined {
  const list = parameters.text('connectionAttributes');
  if (list === undefined || list === 'none') return undefined;
  const pairs = list.split(',').map((pair) => splitAt(pair, ':'));
  return Object.fromEntries(pairs.map(([name, value = '']) => [name, value]));
}

/** mysql2's `charset` takes a character set or a collation, and itself refuses an unknown one. */
function charset(parameters: UrlParameters): string | undefined {
  parameters.allowOnly(['true', 'yes'], 'useUnicode');
  const collation = parameters.text('connectionCollation', 'collation');
  const given = [
    collation,
    parameters.text('charset'),
    parameters.choice(ENCODINGS, 'characterEncoding'),
    parameters.choice(ENCODINGS, 'characterSetResults'),
  ].filter((name) => name !== undefined);
  const sets = given.map((name) => name.toLowerCase().replace(/(mb[34])?(_.*)?$/, ''));
  if (new Set(sets).size > 1) {
    throw new UrlProblem(
      'names different encodings in charset, characterEncoding, characterSetResults or ' +
        'connectionCollation. Keep one.',
    );
  }
  return given[0];
}
