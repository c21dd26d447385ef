// Turns one data source's options and URLs into endpoints. Two endpoints have the same key, and so
// share a pool, only if their data source, role, server, database and login are the same.

import { randomUUID } from 'node:crypto';
import { defined } from '../defined';
import { parseUrl } from '../engines/connection-url';
import type { ConnectionOptions, Endpoint } from '../engines/endpoint';
import type { Engine } from '../engines/engine';
import type { PoolRole } from '../pools/pool';
import { ROUTING_OPTIONS, type TenancyDataSourceOptions } from './source-options';

const ADDRESS = ['host', 'port', 'socketPath', 'username', 'password', 'database'];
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
      ...pick(options, ADDRESS),
      ...(options.url ? this.parse(options.url, `${path}.url`) : {}),
      ...pick({ ...extra, username: user }, ADDRESS),
    };
  }

  parse(url: string, path: string): ConnectionOptions {
    return parseUrl(String(this.options.type), url, path);
  }

  /**
   * Parses a replica's or an admin's URL. What it leaves out, but for the server, is the primary's.
   */
  inheritFrom(primary: ConnectionOptions, url: string, path: string): ConnectionOptions {
    const stated = this.parse(url, path);
    const notInherited = ['host', 'port', 'socketPath', ...(stated.username ? ['password'] : [])];
    return { ...omit(primary, notInherited), ...stated };
  }

  /** @param tenantKey Gives each tenant its own database, where that is in memory. */
  create(role: PoolRole, connection: ConnectionOptions, tenantKey = ''): Endpoint {
    const identity = this.engine.naming.inProcessServer?.(
      connection.database,
      `${this.prefix}:${tenantKey}`,
    );
    const extra = { ...this.#driverOptions.extra, ...connection.extra };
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
      server: identity ?? this.serverOf(connection),
      inProcess: identity !== undefined,
      options: { ...this.#driverOptions, ...connection, ...nested, ...flags, extra },
    };
  }

  /** The same server and role, in another pool or another database. */
  variant(endpoint: Endpoint, role: PoolRole, database: string | undefined): Endpoint {
    const key = `${this.prefix} ${role} ${database} ${endpoint.key}`;
    return { ...endpoint, key, options: { ...endpoint.options, database } };
  }

  serverOf({
    host = 'localhost',
    port = this.engine.defaultPort,
    socketPath,
  }: ConnectionOptions): string {
    const name = socketPath ?? host.toLowerCase().replace(/^(localhost|::1)$/, '127.0.0.1');
    return port ? `${name}:${port}` : name;
  }
}
