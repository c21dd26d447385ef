// Maps a SQL Server URL, native or JDBC, to TypeORM's options. `TUNING` lists the parameters that
// are accepted and ignored. Authentication other than by password is refused.

import { portNumber, type ServerUrl, singleHost } from './server-url';
import { splitAt } from './split-at';
import { statedGroup, type UrlOptions } from './url-options';

// prettier-ignore
const TUNING = [
  'selectMethod', 'responseBuffering', 'packetSize', 'statementPoolingCacheSize',
  'disableStatementPooling', 'useBulkCopyForBatchInsert', 'socketTimeout', 'connectRetryCount',
  'connectRetryInterval', 'MultipleActiveResultSets',
];

const ENCRYPT = {
  true: true,
  yes: true,
  mandatory: true,
  false: false,
  no: false,
  optional: false,
  strict: 'strict',
};

export function mssqlOptions({ jdbc, address, parameters }: ServerUrl): UrlOptions {
  parameters.ignore(TUNING);
  parameters.allowOnly(['false'], 'integratedSecurity');
  parameters.allowOnly(['sqlpassword', 'notspecified'], 'authentication');
  parameters.allowOnly(['true'], 'sendStringParametersAsUnicode');

  const server = singleHost(parameters.text('serverName')) ?? address.host ?? '';
  const [host, instance] = splitAt(server, '\\');
  const port = portNumber(parameters.text('portNumber', 'port')) ?? address.port;
  const instanceName = parameters.text('instanceName') ?? instance;
  const encrypt = parameters.choice<boolean | string>(ENCRYPT, 'encrypt');
  const certificateName = parameters.text('hostNameInCertificate');
  return {
    host: host || undefined,
    port,
    username: parameters.text('user', 'userName') ?? address.username,
    password: parameters.text('password') ?? address.password,
    database: parameters.text('databaseName', 'database') ?? address.database,
    connectionTimeout:
      parameters.integer('loginTimeout', 1000) ?? parameters.integer('connectionTimeout'),
    requestTimeout:
      parameters.integer('queryTimeout', 1000) ?? parameters.integer('requestTimeout'),
    options: statedGroup({
      // As in JDBC, a port wins over an instance name; the Node driver refuses to take both.
      instanceName: port === undefined ? instanceName : undefined,
      encrypt,
      // JDBC's `encrypt` implies verification, whatever the Node driver's default is.
      trustServerCertificate:
        parameters.flag('trustServerCertificate') ?? (jdbc && encrypt ? false : undefined),
      // Azure's URLs say `*.database.windows.net`. The default check of the host covers that.
      serverName: coversHost(certificateName, host) ? undefined : certificateName,
      appName: parameters.text('applicationName', 'appName'),
      multiSubnetFailover: parameters.flag('multiSubnetFailover'),
      readOnlyIntent: parameters.choice({ readonly: true, readwrite: false }, 'applicationIntent'),
    }),
  };
}

function coversHost(certificateName: string | undefined, host: string): boolean {
  return certificateName?.toLowerCase() === host.toLowerCase().replace(/^[^.]+/, '*');
}
