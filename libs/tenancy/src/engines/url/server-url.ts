// Splits a database server's URL into its address and parameters. It avoids `new URL`, which
// refuses `user@/db` and `host\instance`, and whose errors contain the URL with its password.

import { isIPv6 } from 'node:net';
import { unescape } from 'node:querystring';
import { defined } from '../../defined';
import { splitAt } from './split-at';
import { type UrlAddress, UrlProblem } from './url-options';
import { queryParameters, semicolonParameters, type UrlParameters } from './url-parameters';

export interface ServerUrl {
  jdbc: boolean;
  scheme: string;
  address: UrlAddress;
  parameters: UrlParameters;
}

const MAX_HOSTS = 16;
const ENCODE_HINT = 'If a user name or password holds / ? # or @, percent-encode it.';

export function splitServerUrl(text: string): ServerUrl {
  const start = text.indexOf('://');
  const prefix = text.slice(0, start).toLowerCase();
  const jdbc = prefix.startsWith('jdbc:');
  const scheme = prefix.replace('jdbc:', '');
  const rest = text.slice(start + 3);

  const usesSemicolons = scheme === 'sqlserver' && /^[^/?@]*(;|$)/.test(rest);
  const [location, query = ''] = splitAt(rest, usesSemicolons ? ';' : '?');
  const [authority, database = ''] = splitAt(location, '/');
  if (/[@#]/.test(database)) throw new UrlProblem(`has @ or # in its path. ${ENCODE_HINT}`);

  // In `user:1?x=y@host`, what looks like a parameter is a piece of the password.
  if (
    location === authority &&
    /^[^@]*:\d*\?[^&]*@/.test(rest) &&
    !/^(user|password)=/i.test(query)
  ) {
    throw new UrlProblem(`has ? before its @. ${ENCODE_HINT}`);
  }

  const at = authority.lastIndexOf('@');
  const [username, password = ''] = splitAt(authority.slice(0, Math.max(at, 0)), ':');
  const address = {
    ...oneOrSeveral(
      authority
        .slice(at + 1)
        .split(',')
        .map(hostAndPort),
    ),
    username: unescape(username) || undefined,
    password: unescape(password) || undefined,
    database: unescape(database) || undefined,
  };
  if (location.includes('%00')) {
    throw new UrlProblem('holds an encoded NUL character. Remove it.');
  }
  const parameters = usesSemicolons
    ? semicolonParameters(query)
    : // MariaDB's JDBC driver is the only one that leaves a plus sign as it is.
      queryParameters(query, { plusIsSpace: prefix !== 'jdbc:mariadb' });
  return { jdbc, scheme, address, parameters };
}

export function singleHost(host: string | undefined): string | undefined {
  return host?.includes(',') ? refuseSeveralHosts() : host;
}

export function refuseSeveralHosts(): never {
  throw new UrlProblem('is a multi-host URL, which only PostgreSQL and MySQL can have. Name one.');
}

export function oneOrSeveral(hosts: UrlAddress[]): UrlAddress {
  if (hosts.length === 1) return { ...hosts[0] };
  if (hosts.length > MAX_HOSTS) throw new UrlProblem(`lists more than ${MAX_HOSTS} hosts.`);
  if (hosts.some(({ host }) => !host))
    throw new UrlProblem(`has an empty entry in its list of hosts. ${ENCODE_HINT}`);
  return { hosts: hosts.map(defined) };
}

export function portNumber(text: string | undefined): number | undefined {
  if (!text) return undefined;
  const port = /^\d{1,5}$/.test(text) ? Number(text) : 0;
  if (port < 1 || port > 65535) {
    throw new UrlProblem(`has a port that is not a number from 1 to 65535. ${ENCODE_HINT}`);
  }
  return port;
}

function hostAndPort(text: string): UrlAddress {
  const [, ipv6, name = '', port] =
    /^(?:\[(.+)\]|([\p{L}\p{N}_.%\\$~-]*))(?::([^:]*))?$/u.exec(text) ?? malformedHost();
  if (ipv6 !== undefined && !isIPv6(unescape(ipv6))) malformedHost();
  return { host: unescape(ipv6 ?? name) || undefined, port: portNumber(port) };
}

function malformedHost(): never {
  throw new UrlProblem(`has a malformed host. Put an IPv6 address in brackets. ${ENCODE_HINT}`);
}
