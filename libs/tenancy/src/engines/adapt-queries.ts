// Lets an engine stand between TypeORM's schema builder and the server, for one admin session.

import type { QueryRunner } from 'typeorm';
import type { AdminSession } from './administration';

type Send = (text: string) => Promise<unknown>;

/** Passes each statement of the session's runner through `adapt`. The library's own go past it. */
export function adaptQueries(
  { runner }: AdminSession,
  adapt: (text: string, send: Send) => Promise<unknown>,
): void {
  // This runner belongs to the admin session alone, and ends with it.
  const query = runner.query.bind(runner);
  const adapted: QueryRunner['query'] = (text: string, values?: unknown[], structured?: true) =>
    adapt(text, (sent) => query(sent, values, structured as true)) as Promise<never>;
  runner.query = adapted;
}
