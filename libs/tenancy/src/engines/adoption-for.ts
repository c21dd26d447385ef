import type { Adoption } from './adoption';
import { mysqlAdoption } from './mysql/adoption';
import { postgresAdoption } from './postgres/adoption';

/** Absent for the generic engine, which has no roles and no row isolation. */
export function adoptionFor(type: string): Adoption | undefined {
  if (type === 'postgres') return postgresAdoption;
  return type === 'mysql' || type === 'mariadb' ? mysqlAdoption : undefined;
}
