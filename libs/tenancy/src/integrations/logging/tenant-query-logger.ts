import { inspect } from 'node:util';
import { Logger } from '@nestjs/common';
import {
  AbstractLogger,
  type LoggerOptions,
  type LogLevel,
  type LogMessage,
  type QueryRunner,
} from 'typeorm';
import { outsideContext } from '../../context/context';
import { describeError } from '../../errors';
import { routingOf } from '../../sessions/routing-info';

/** What `TenantQueryLogger` passes to its `write` option. */
export interface QueryLogEntry {
  /** The severity. A slow query is `warn`, and a failed one is `error`. */
  level: 'info' | 'warn' | 'error';
  /** Such as `query`, `query is slow (812 ms)` or `query failed: <reason>`. */
  message: string;
  /** The tenant that the statement ran for, if any. */
  tenantId?: string;
  /** The name of the data source that ran the statement. */
  source?: string;
  /** Whether the statement went to the primary or to a replica. */
  role?: 'primary' | 'replica';
  /** The statement. Absent for TypeORM's other messages. */
  sql?: string;
  /** The statement's parameters. Present only with the `parameters` option. */
  parameters?: unknown;
  /** How long a slow query took, in ms. */
  durationMs?: number;
}

/** Options of `TenantQueryLogger`. */
export interface TenantQueryLoggerOptions {
  /**
   * What to log. Set it here: TypeORM does not pass its own `logging` option to a logger object.
   * Default: `['query', 'error']`.
   */
  logging?: LoggerOptions;
  /** Whether parameters are logged. They hold tenants' data. Default: false. */
  parameters?: boolean;
  /** Receives each entry, for a structured log. Default: one line each to Nest's logger. */
  write?: (entry: QueryLogEntry) => void;
}

const logger = new Logger('TypeORM');

function writeLine({ level, message, tenantId, source, role, sql, parameters }: QueryLogEntry) {
  const tenant = tenantId ? `tenant=${tenantId} ` : '';
  const where = source ? `[${tenant}source=${source} role=${role}] ` : '';
  const values = parameters ? ` -- ${inspect(parameters, { breakLength: Infinity })}` : '';
  const line = `${where}${message}${sql ? `: ${sql}` : ''}${values}`;
  // A value in a statement or an error must not be able to start a line of its own.
  logger[level === 'info' ? 'log' : level](line.replace(/[\p{Cc}\u2028\u2029]+/gu, ' '));
}

/**
 * A TypeORM `logger` that names each statement's tenant, data source and role.
 *
 * @example
 * ```ts
 * TenancyModule.forRoot({
 *   dataSources: { default: { type: 'postgres', url, logger: new TenantQueryLogger() } },
 * });
 * ```
 */
export class TenantQueryLogger extends AbstractLogger {
  readonly #parameters: boolean;
  readonly #write: (entry: QueryLogEntry) => void;

  /** By default it logs queries and errors to Nest's logger, without their parameters. */
  constructor({ logging, parameters, write }: TenantQueryLoggerOptions = {}) {
    super(logging ?? ['query', 'error']);
    this.#parameters = parameters ?? false;
    this.#write = write ?? writeLine;
  }

  /** Turns one of TypeORM's messages into a `QueryLogEntry`, and writes it. */
  protected writeLog(
    level: LogLevel,
    logged: LogMessage | string | number | (LogMessage | string | number)[],
    runner?: QueryRunner,
  ): void {
    // A failure and a slow query come in two parts: the statement, then the reason or the time.
    const [first, second] = [logged]
      .flat()
      .map((part): LogMessage => (typeof part === 'object' ? part : { message: part }));
    if (!first) return;
    const entry: QueryLogEntry = {
      level: level === 'warn' || level === 'error' ? level : 'info',
      message: String(first.message),
      ...routingOf(runner),
    };
    if (first.format === 'sql') Object.assign(entry, { message: 'query', sql: entry.message });
    if (this.#parameters && Object.keys(first.parameters ?? {}).length > 0)
      entry.parameters = first.parameters;
    if (first.type === 'query-slow') {
      entry.durationMs = Number(second?.message);
      entry.message = `query is slow (${entry.durationMs} ms)`;
    } else if (first.type === 'query-error') {
      entry.level = 'error';
      entry.message = `query failed: ${describeError(second?.message)}`;
    }
    // The entry names the statement's tenant, so keep a logger from adding the current one.
    if (entry.source) outsideContext(() => this.#write(entry));
    else this.#write(entry);
  }
}
