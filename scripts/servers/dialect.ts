export type Row = Record<string, unknown>;

/** Runs SQL on one server, as its superuser. */
export type Query = (sql: string, params?: unknown[]) => Promise<Row[]>;

/** How to talk to a running server of one engine. */
export interface Dialect {
  readonly scheme: string;
  /** The end of a URL, from its `?`. */
  readonly urlQuery?: string;
  readonly superuser: string;
  readonly defaultDatabase: string;
  /** Uses a connection of its own. Of several statements, the last one's rows are returned. */
  query(url: string, sql: string, params?: unknown[]): Promise<Row[]>;
  createRoleSql(user: string, password: string): string;
  /** Drops every database that the server did not start with, and ends the sessions on them. */
  dropDatabases(primary: Query): Promise<void>;
  pauseReplay(replica: Query): Promise<void>;
  resumeReplay(replica: Query): Promise<void>;
  writePosition(primary: Query): Promise<unknown>;
  hasReplayed(replica: Query, position: unknown): Promise<boolean>;
}
