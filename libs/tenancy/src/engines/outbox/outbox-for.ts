import { mysqlOutbox } from '../mysql/outbox/mysql-outbox';
import { postgresOutbox } from '../postgres/outbox/postgres-outbox';
import type { OutboxEngine } from './outbox-engine';

/** Absent for the generic engine, which has no outbox. */
export function outboxFor(type: string): OutboxEngine | undefined {
  if (type === 'postgres') return postgresOutbox;
  return type === 'mysql' || type === 'mariadb' ? mysqlOutbox : undefined;
}
