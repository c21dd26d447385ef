import { hostname } from 'node:os';
import type { EntityManager } from 'typeorm';
import { optionalEnv } from './env';

export const INSTANCE = optionalEnv('INSTANCE') ?? hostname();

export interface ServedBy {
  instance: string;
  database: string;
  schema: string;
  server: 'primary' | 'replica';
  port: number;
}

/** Asks the database where a statement runs just now. It is for show: leave it out of your app. */
export async function servedBy(manager: EntityManager): Promise<ServedBy> {
  const [place] = await manager.query<[Omit<ServedBy, 'instance'>]>(
    `SELECT current_database() AS database,
            current_schema() AS schema,
            CASE WHEN pg_is_in_recovery() THEN 'replica' ELSE 'primary' END AS server,
            inet_server_port() AS port`,
  );
  return { instance: INSTANCE, ...place };
}
