import type { Readable } from 'node:stream';
import type { QueryRunner } from 'typeorm';

export type IsolationLevel = NonNullable<Parameters<QueryRunner['startTransaction']>[0]>;

export interface Statement {
  readonly sql: string;
  readonly parameters: unknown[] | undefined;
  /** TypeORM's builders ask for a structured result, and raw SQL does not. */
  readonly structured: boolean;
  readonly readOnly: boolean;
}

/** What a query runner's statements go through: a connection of its own, or a transaction's. */
export interface Session {
  readonly readOnly: boolean;
  readonly inTransaction: boolean;
  /** It holds a connection of its own, which has failed. */
  readonly lost?: boolean;
  /** Whether TRUNCATE would commit a transaction that is not the caller's to end. */
  readonly mustNotCommit: boolean;
  query(runner: QueryRunner, statement: Statement): Promise<unknown>;
  stream(runner: QueryRunner, statement: Statement): Promise<Readable>;
  connect(runner: QueryRunner): Promise<unknown>;
  begin(runner: QueryRunner, level?: IsolationLevel): Promise<void>;
  commit(): Promise<void>;
  rollback(): Promise<void>;
  /** Gives the connection back until the next statement. False inside a transaction. */
  pause(): boolean;
  release(): Promise<void>;
}
