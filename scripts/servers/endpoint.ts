import type { Dialect, Row } from './dialect';
import { LOOPBACK } from './free-port';
import { mariadbDialect, mysqlDialect } from './mysql-dialects';
import { postgresDialect } from './postgres-dialect';

export const DIALECTS = { postgres: postgresDialect, mariadb: mariadbDialect, mysql: mysqlDialect };

export type Engine = keyof typeof DIALECTS;

/** Plain data, so that it can be handed to another process. */
export interface Address {
  engine: Engine;
  port: number;
  /** The superuser's. */
  password: string;
}

/** What is left out is the superuser's, or the engine's default database. */
export interface Login {
  database?: string;
  user?: string;
  password?: string;
}

/** A client's view of one server. It holds no connection between calls. */
export class Endpoint {
  readonly host = LOOPBACK;
  readonly port: number;
  readonly dialect: Dialect;

  constructor(readonly address: Address) {
    this.port = address.port;
    this.dialect = DIALECTS[address.engine];
  }

  url({
    database = this.dialect.defaultDatabase,
    user = this.dialect.superuser,
    password = this.address.password,
  }: Login = {}): string {
    const credentials = `${encodeURIComponent(user)}:${encodeURIComponent(password)}`;
    const location = `${this.host}:${this.port}/${encodeURIComponent(database)}`;
    return `${this.dialect.scheme}://${credentials}@${location}${this.dialect.urlQuery ?? ''}`;
  }

  /** Placeholders are the driver's own: `$1` on PostgreSQL, `?` on the others. */
  readonly query = async <T = Row>(sql: string, params?: unknown[], login?: Login): Promise<T[]> =>
    (await this.dialect.query(this.url(login), sql, params)) as T[];
}
