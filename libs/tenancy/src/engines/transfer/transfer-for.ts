import { mysqlTransfer } from '../mysql/transfer/mysql-transfer';
import { postgresTransfer } from '../postgres/transfer/postgres-transfer';
import type { TransferEngine } from './transfer-engine';

/** Absent for the generic engine, whose tenants cannot move. */
export function transferFor(type: string): TransferEngine | undefined {
  if (type === 'postgres') return postgresTransfer;
  return type === 'mysql' || type === 'mariadb' ? mysqlTransfer : undefined;
}
