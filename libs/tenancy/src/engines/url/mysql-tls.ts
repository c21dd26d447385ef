// Maps the TLS parameters of a MySQL or MariaDB URL to mysql2's `ssl` option. A check that mysql2
// cannot make is refused, not weakened.

import { isIP } from 'node:net';
import type { ServerUrl } from './server-url';
import { statedGroup, UrlProblem } from './url-options';
import { parameterProblem, type UrlParameters } from './url-parameters';

type Check = 'off' | 'none' | 'ca' | 'full';

/**
 * MySQL's modes, then MariaDB's. `preferred` is left out: mysql2 cannot fall back to plain text.
 */
const MODES: Record<string, Check> = {
  disabled: 'off',
  required: 'none',
  verify_ca: 'ca',
  verify_identity: 'full',
  disable: 'off',
  trust: 'none',
  'verify-ca': 'ca',
  'verify-full': 'full',
};

// prettier-ignore
const KEY_STORES = [
  'trustCertificateKeyStoreUrl', 'trustCertificateKeyStorePassword', 'clientCertificateKeyStoreUrl',
  'clientCertificateKeyStorePassword', 'trustStore', 'trustStorePassword', 'keyStore',
  'keyStorePassword',
];

export function mysqlTls(url: ServerUrl): object | string | false | undefined {
  const { address, parameters } = url;
  parameters.refuse(KEY_STORES, 'Export it to PEM files, and use ssl-ca, ssl-cert and ssl-key.');
  const own = mysql2Ssl(parameters);
  const files = statedGroup({
    ca: parameters.pemFile('ssl-ca', 'sslca', 'serverSslCert'),
    cert: parameters.pemFile('ssl-cert', 'sslcert'),
    key: parameters.pemFile('ssl-key', 'sslkey'),
  });
  const versions = tlsVersions(parameters);
  const check = requestedCheck(url, files?.ca !== undefined) ?? (files && 'ca');
  if (own !== undefined) {
    if (check === undefined && !versions) return own;
    throw parameterProblem('ssl', 'cannot be combined with other TLS parameters. Keep one kind.');
  }
  if (check === undefined && versions) {
    throw new UrlProblem('sets TLS versions without turning TLS on. Add sslMode=REQUIRED.');
  }
  if (check === undefined) return undefined;
  if (check === 'off') return false;
  if (check === 'full' && (address.hosts ?? [address]).some(({ host = '' }) => isIP(host))) {
    throw new UrlProblem(
      "asks to verify the server's identity, which mysql2 cannot do for an IP address. " +
        'Use the host name, or sslMode=VERIFY_CA.',
    );
  }
  return {
    ...files,
    ...versions,
    rejectUnauthorized: check !== 'none',
    ...(check === 'full' && { verifyIdentity: true }),
  };
}

function requestedCheck(
  { jdbc, scheme, parameters }: ServerUrl,
  hasCa: boolean,
): Check | undefined {
  const mode = parameters.choice(MODES, 'sslMode', 'ssl-mode');
  const enabled = parameters.flag('useSSL');
  const required = parameters.flag('requireSSL');
  const verifies = parameters.flag('verifyServerCertificate');
  const trusts = parameters.flag('trustServerCertificate');
  const skipsHost = parameters.flag('disableSslHostnameVerification');
  // As in both JDBC drivers, sslMode overrides the older switches.
  if (mode) return mode === 'none' && hasCa ? 'ca' : mode;
  if (enabled === false && required)
    throw parameterProblem('requireSSL', 'contradicts useSSL. Keep one.');
  if (enabled === false) return 'off';
  if (!enabled && !required && !verifies) return undefined;
  if (verifies && trusts) {
    throw parameterProblem(
      'trustServerCertificate',
      'contradicts verifyServerCertificate. Keep one.',
    );
  }
  if (trusts || verifies === false) return 'none';
  // MariaDB's driver verifies by default, MySQL's does not.
  if (jdbc && scheme === 'mariadb') return skipsHost ? 'ca' : 'full';
  return verifies || trusts === false || hasCa ? 'ca' : 'none';
}

/** mysql2's own `ssl` parameter: a switch, a JSON object or the name of its one profile. */
function mysql2Ssl(parameters: UrlParameters): object | string | false | undefined {
  const text = parameters.text('ssl');
  if (text === undefined || text === 'Amazon RDS') return text;
  if (!text.startsWith('{')) return parameters.flag('ssl') && { rejectUnauthorized: true };
  try {
    return JSON.parse(text) as object;
  } catch {
    throw parameterProblem('ssl', 'is not valid JSON. Use true, false or a JSON object.');
  }
}

function tlsVersions(parameters: UrlParameters): object | undefined {
  const list = parameters.text('tlsVersions', 'enabledTLSProtocols', 'enabledSslProtocolSuites');
  if (list === undefined) return undefined;
  const versions = list.split(',').map((version) => version.trim());
  const usable = ['TLSv1.2', 'TLSv1.3'].filter((version) => versions.includes(version));
  if (usable.length === 0) throw new UrlProblem('allows no current TLS version. Add TLSv1.2.');
  return { minVersion: usable[0], maxVersion: usable.at(-1) };
}
