import type { Engine } from './engine';
import { genericEngine } from './generic/generic-engine';
import { mysqlEngine } from './mysql/mysql-engine';
import { postgresEngine } from './postgres/postgres-engine';

/** The engine for TypeORM's `type` option. */
export function engineFor(type: string): Engine {
  if (type === 'postgres') return postgresEngine();
  return type === 'mysql' || type === 'mariadb' ? mysqlEngine() : genericEngine(type);
}
