// Turns one data source's options and URLs into endpoints. Two endpoints have the same key, and so
// share a pool, only if their data source, role, server, database and login are the same.

import { randomUUID } from 'node:crypto';
import { defined } from '../defined';
import { parseUrl } from '../engines/connection-url';
import type { ConnectionOptions, Endpoint, Host } from '../engines/endpoint';
import type { Engine } from '../engines/engine';
import { TenancyError } from '../errors';
import type { PoolRole } from '../pools/pool-options';
import { ROUTING_OPTIONS, type TenancyDataSourceOptions } from './source-options';
import { keepTls } from './url-tls';

const SERVER = ['host', 'port', 'hosts', 'socketPath'];
const ADDRESS = [...SERVER, 'username', 'password', 'database'];
const ORM_OPTIONS = [
  'entities',
  'subscribers',
  'migrations',
  'cache',
  'synchronize',
  'migrationsRun',
  'dropSchema',
  'name',
  'poolSize',
];

export function omit<T extends object>(source: T, keys: readonly string[]): T {
  return Object.fromEntries(Object.entries(source).filter(([key]) => !keys.includes(key))) as T;
}

function pick(source: object, keys: readonly string[]): ConnectionOptions {
  return defined(Object.fromEntries(Object.entries(source).filter(([key]) => keys.includes(key))));
}

export class Endpoints {
  /**
   * Starts each key. It parts this data source's pools from others', also from an earlier
   * namesake's.
   */
  readonly prefix = randomUUID().slice(0, 8);
  /** The server, database and login of the data source itself. */
  readonly own: ConnectionOptions;
  readonly #driverOptions: ConnectionOptions;

  constructor(
    private readonly options: TenancyDataSourceOptions,
    private readonly engine: Engine,
    path: string,
  ) {
    // The address is taken out of `extra`. There it would override each tenant's database.
    const { user, ...extra } = (options.extra ?? {}) as ConnectionOptions;
    this.#driverOptions = {
      ...omit(options as object, [...ROUTING_OPTIONS, ...ORM_OPTIONS, ...ADDRESS]),
      extra: omit(extra, ADDRESS),
    };
    this.own = {
      ...omit(pick(options, ADDRESS), ['hosts']),
      ...(options.url ? this.parse(options.url, `${path}.url`) : {}),
      ...pick({ ...extra, hosts: undefined, username: user }, ADDRESS),
    };
    if (extra.host ?? extra.socketPath) delete this.own.hosts;
  }

  parse(url: string, path: string): ConnectionOptions {
    return parseUrl(String(this.options.type), url, path);
  }

  /**
   * Parses a replica's or an admin's URL. What it leaves out, but for the server, is the primary's.
   */
  inheritFrom(primary: ConnectionOptions, url: string, path: string): ConnectionOptions {
    const stated = this.parse(url, path);
    const isOtherUser = stated.username !== undefined && stated.username !== primary.username;
    return { ...omit(primary, isOtherUser ? [...SERVER, 'password'] : SERVER), ...stated };
  }

  /** Like `inheritFrom`, for a URL that names one server. */
  replicaOf(primary: ConnectionOptions, url: string, path: string): ConnectionOptions {
    const replica = this.inheritFrom(primary, url, path);
    if (!replica.hosts) return replica;
    throw new TenancyError(
      'OPTIONS_INVALID',
      `${path} is a multi-host URL. Give each replica an entry of its own.`,
    );
  }

  /** Parses a tenant's URL. With the data source's user, it keeps that one's password function. */
  ofTenant(url: string, path: string): ConnectionOptions {
    const stated = this.parse(url, path);
    const { username, password } = this.own;
    const sharesLogin = typeof password === 'function' && stated.username === username;
    return sharesLogin ? { password, ...stated } : stated;
  }

  /** @param tenantKey Gives each tenant its own database, where that is in memory. */
  create(role: PoolRole, connection: ConnectionOptions, tenantKey = ''): Endpoint {
    const identity = this.engine.naming.inProcessServer?.(
      connection.database,
      `${this.prefix}:${tenantKey}`,
    );
    const extra = keepTls(connection, { ...this.#driverOptions.extra, ...connection.extra });
    const hosts = connection.hosts?.map(({ host, port }): Host => {
      const withPort = { host, port: port ?? this.engine.defaultPort };
      return { ...withPort, server: this.#serverOf(withPort) };
    });
    const servers = hosts?.map(({ server }) => server) ?? [this.#serverOf(connection)];
    // SQL Server's driver keeps its security settings one level down.
    const nested = connection.options
      ? { options: { ...(this.#driverOptions.options as object), ...connection.options } }
      : {};
    // A URL's MySQL flags add to those of the option.
    const flags = connection.flags
      ? { flags: [this.#driverOptions.flags ?? [], connection.flags].flat() }
      : {};
    return {
      key: `${this.prefix} ${role} ${identity ?? JSON.stringify(connection)}`,
      server: identity ?? [...new Set(servers)].sort().join(),
      hosts,
      inProcess: identity !== undefined,
      options: { ...this.#driverOptions, ...connection, ...nested, ...flags, extra },
    };
  }

  /** The same server and role, in another pool or another database. */
  variant(endpoint: Endpoint, role: PoolRole, database: string | undefined): Endpoint {
    const key = `${this.prefix} ${role} ${database} ${endpoint.key}`;
    return { ...endpoint, key, options: { ...endpoint.options, database } };
  }

  #serverOf({
    host = 'localhost',
    port = this.engine.defaultPort,
    socketPath,
  }: ConnectionOptions): string {
    const name = socketPath ?? host.toLowerCase().replace(/^(localhost|::1)$/, '127.0.0.1');
    return port ? `${name}:${port}` : name;
  }
}
