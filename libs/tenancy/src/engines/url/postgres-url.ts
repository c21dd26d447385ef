// Maps a PostgreSQL URL, native or JDBC, to TypeORM's options. `TUNING` lists the parameters that
// are accepted and ignored.

import { postgresTls } from './postgres-tls';
import { oneOrSeveral, portNumber, type ServerUrl } from './server-url';
import { statedGroup, type UrlAddress, type UrlOptions } from './url-options';
import { parameterProblem, type UrlParameters } from './url-parameters';

// prettier-ignore
const TUNING = [
  'reWriteBatchedInserts', 'prepareThreshold', 'preparedStatementCacheQueries',
  'preparedStatementCacheSizeMiB', 'defaultRowFetchSize', 'binaryTransfer', 'stringtype',
  'assumeMinServerVersion', 'loggerLevel', 'logUnclosedConnections', 'socketTimeout',
  'loginTimeout', 'cancelSignalTimeout', 'tcpNoDelay', 'sendBufferSize', 'receiveBufferSize',
  'preferQueryMode', 'pgbouncer', 'loggerFile', 'logServerErrorDetail', 'adaptiveFetch',
  'binaryTransferEnable', 'binaryTransferDisable', 'databaseMetadataCacheFields',
  'databaseMetadataCacheFieldsMiB', 'disableColumnSanitiser', 'escapeSyntaxCallMode',
  'unknownLength', 'hostRecheckSeconds', 'loadBalanceHosts', 'cleanupSavepoints',
];

export function postgresOptions(url: ServerUrl): UrlOptions {
  const { address, parameters } = url;
  parameters.ignore(TUNING);
  // pg always writes UTF-8.
  parameters.allowOnly(['utf8', 'utf-8'], 'client_encoding', 'charSet', 'characterEncoding');
  parameters.allowOnly(['true'], 'useUnicode');
  parameters.allowOnly(['disable', 'prefer'], 'gssencmode');
  parameters.allowOnly(['never'], 'autosave');
  const hosts = hostsOf(url);
  // Of several hosts, the one that takes writes is always used.
  const targets = hosts.hosts ? ['read-write', 'primary', 'master', 'preferprimary'] : [];
  parameters.allowOnly(['any', ...targets], 'target_session_attrs', 'targetServerType');

  const schemas = searchPath(parameters);
  const ssl = postgresTls(url);
  const sslnegotiation = parameters.choice(
    { postgres: 'postgres', direct: 'direct' },
    'sslnegotiation',
  );
  return {
    ...hosts,
    username: parameters.text('user') ?? address.username,
    password: parameters.text('password') ?? address.password,
    database: parameters.text('dbname') ?? address.database,
    schema: schemas?.find((schema) => schema !== '$user'),
    ssl: ssl ?? (sslnegotiation === 'direct' || undefined),
    applicationName: parameters.text('application_name', 'ApplicationName'),
    connectTimeoutMS:
      parameters.integer('connect_timeout', 1000) ?? parameters.integer('connectTimeout', 1000),
    extra: statedGroup({
      options: startupOptions(parameters, schemas),
      sslnegotiation,
      // pg cannot insist on channel binding, so `require` is refused.
      enableChannelBinding: parameters.choice(
        { disable: false, prefer: true },
        'channel_binding',
        'channelBinding',
      ),
      keepAlive: parameters.flag('keepalives', 'tcpKeepAlive'),
      keepAliveInitialDelayMillis: parameters.integer('keepalives_idle', 1000),
      fallback_application_name: parameters.text('fallback_application_name'),
      statement_timeout: parameters.integer('statement_timeout'),
      lock_timeout: parameters.integer('lock_timeout'),
      query_timeout: parameters.integer('query_timeout'),
      idle_in_transaction_session_timeout: parameters.integer(
        'idle_in_transaction_session_timeout',
      ),
    }),
  };
}

/** As in libpq, the `host` and `port` parameters are lists, and one port serves every host. */
function hostsOf({ address, parameters }: ServerUrl): UrlAddress {
  const listed = address.hosts ?? [address];
  const names = parameters.text('host')?.split(',') ?? listed.map(({ host }) => host);
  const ports =
    parameters.text('port')?.split(',').map(portNumber) ?? listed.map(({ port }) => port);
  if (ports.length !== 1 && ports.length !== names.length)
    throw parameterProblem('port', 'does not match the hosts. Give one port, or one for each.');
  return oneOrSeveral(names.map((host, index) => ({ host, port: ports[index % ports.length] })));
}

function searchPath(parameters: UrlParameters): string[] | undefined {
  const list = parameters.text('currentSchema', 'search_path');
  const exact = parameters.text('schema');
  if (list === undefined) return exact === undefined ? undefined : [exact];
  if (exact !== undefined) throw parameterProblem('schema', 'repeats currentSchema. Keep one.');
  // As on the server, a name is folded to lower case unless it is quoted.
  return list
    .split(',')
    .map((name) => /^"(.+)"$/.exec(name.trim())?.[1] ?? name.trim().toLowerCase());
}

function startupOptions(parameters: UrlParameters, schemas?: string[]): string | undefined {
  const setting = (name: string, value?: string) =>
    value && `-c ${name}=${value.replace(/[\\\s]/g, '\\$&')}`;
  const quoted = schemas?.map((schema) => `"${schema.replaceAll('"', '""')}"`);
  const options = [
    parameters.text('options'),
    // TypeORM's `schema` qualifies entities only; raw SQL needs the search path.
    setting('search_path', quoted?.join(',')),
    setting('TimeZone', parameters.text('timezone')?.replaceAll(' ', '+')),
    setting('default_transaction_read_only', parameters.flag('readOnly') ? 'on' : undefined),
  ];
  return options.filter(Boolean).join(' ') || undefined;
}
