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

export interface QueryLogEntry {
  level: 'info' | 'warn' | 'error';
  /** Such as `query`, `query is slow (812 ms)` or `query failed: <reason>`. */
  message: string;
  tenantId?: string;
  source?: string;
  role?: 'primary' | 'replica';
  sql?: string;
  parameters?: unknown;
  /** Of a slow query. */
  durationMs?: number;
}

export interface TenantQueryLoggerOptions {
  /** TypeORM's `logging`, which a logger object is not told. Default: `['query', 'error']`. */
  logging?: LoggerOptions;
  /** Whether parameters are logged. They hold tenants' data. Default: false. */
  parameters?: boolean;
  /** Takes the entries, for a structured log. Default: one line each to Nest's logger. */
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

/** A TypeORM `logger` that says for which tenant each statement ran, on which source and role. */
export class TenantQueryLogger extends AbstractLogger {
  readonly #parameters: boolean;
  readonly #write: (entry: QueryLogEntry) => void;

  constructor({ logging, parameters, write }: TenantQueryLoggerOptions = {}) {
    super(logging ?? ['query', 'error']);
    this.#parameters = parameters ?? false;
    this.#write = write ?? writeLine;
  }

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
    // The entry names the statement's tenant; a logger must not add that of the ambient context.
    if (entry.source) outsideContext(() => this.#write(entry));
    else this.#write(entry);
  }
}
