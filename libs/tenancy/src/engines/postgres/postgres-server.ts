// What a PostgreSQL connection can tell of its server. A managed service may refuse any of these
// functions. Such a question has no answer, and is not asked again on that connection.

import { randomInt } from 'node:crypto';
import type * as pg from 'pg';
import type { Role } from '../connection';
import type { HistoryProof, ServerStatus, ServerView } from '../server-view';
import { FLUSHED_POSITION, onTimeline, REPLAYED_LSN, timelineAt } from './log-position';
import { SUPPORT_SCHEMA } from './names';

type Row = Record<string, string | null | undefined>;
type Send = (text: string) => Promise<pg.QueryResult<Row> | pg.QueryResult<Row>[]>;

// Every column is text, because the app may have changed how pg parses other types.
const IDENTITY = `SELECT extract(epoch FROM pg_postmaster_start_time())::text AS id, pg_backend_pid()::text AS backend,
  pg_is_in_recovery()::text AS replaying, current_setting('transaction_read_only') AS read_only,
  cardinality(array_remove(current_schemas(false), '${SUPPORT_SCHEMA}'))::text AS schemas,
  (SELECT bool_and(has_table_privilege('pg_catalog.pg_' || name, 'SELECT'))
    FROM unnest('{class,attribute,index,proc,namespace,depend,rewrite,policy}'::text[]) name)::text AS reads_catalog,
  (current_setting('citus.version', true) IS NOT NULL OR version() LIKE '%-YB-%')::text AS has_peers`;
const SYSTEM = 'SELECT system_identifier::text AS value FROM pg_control_system()';
const PRIMARY_TIMELINE = `SELECT ${timelineAt('pg_current_wal_lsn()')}::text AS value`;
// Only a member of pg_read_all_stats sees the receiver's timeline. The other two follow it later.
const REPLICA_TIMELINE = `SELECT greatest((SELECT received_tli FROM pg_stat_wal_receiver),
  (pg_control_checkpoint()).timeline_id, (pg_control_recovery()).min_recovery_end_timeline)::text AS value`;
const REPLAY_AGE =
  'SELECT extract(epoch FROM now() - pg_last_xact_replay_timestamp())::text AS value';
// A backend that waits for its client is not working for it.
const BUSY_BACKENDS = `SELECT pid::text AS value FROM pg_stat_activity WHERE usename = session_user
  AND coalesce(state, '') NOT LIKE 'idle%' AND coalesce(wait_event, '') NOT IN ('ClientRead', 'ClientWrite')`;

/** A function is not granted, missing or not supported. */
const REFUSED = ['42501', '42883', '0A000'];
const PROOF_TRANSACTIONS = 32;

export class PostgresServer implements ServerView {
  id = '';
  writable = true;
  backend: number | undefined;
  system: string | undefined;
  /** How many of the app's schemas are on the connection's own search path. */
  schemas = 0;
  /** A shared host may hide the catalog. */
  readsCatalog = false;
  readonly #refused = new Set<string>();

  constructor(private readonly send: Send) {}

  /** @param processId The backend that the log-in named. A pooler makes one up. */
  async identify(processId: number): Promise<void> {
    const row = await this.#row(IDENTITY);
    this.id = row?.id ?? '';
    this.writable = row?.read_only !== 'on';
    this.backend = row?.backend === String(processId) ? processId : undefined;
    this.schemas = Number(row?.schemas);
    this.readsCatalog = row?.reads_catalog === 'true';
    if (row?.has_peers === 'true') this.system = await this.#value(SYSTEM);
  }

  async status(): Promise<ServerStatus> {
    const row = await this.#row(IDENTITY);
    this.writable = row?.read_only !== 'on';
    const replaying = row && row.replaying === 'true';
    const timeline = await this.#value(replaying ? REPLICA_TIMELINE : PRIMARY_TIMELINE);
    return {
      id: row?.id ?? '',
      writable: this.writable,
      replaying,
      system: await this.#value(SYSTEM),
      timeline: timeline ? Number(timeline) : undefined,
      hasPeers: row?.has_peers === 'true',
    };
  }

  async busyBackends(): Promise<number[]> {
    return (await this.#rows(BUSY_BACKENDS)).map(({ value }) => Number(value));
  }

  /** Commits or rolls back each transaction at random. */
  async writeProof(): Promise<HistoryProof> {
    const commits = Array.from({ length: PROOF_TRANSACTIONS }, () => randomInt(2) === 1);
    const transactions = commits.map(
      (commit) =>
        `BEGIN; SELECT pg_current_xact_id()::text AS value; ${commit ? 'COMMIT' : 'ROLLBACK'}`,
    );
    // The last commit sends the rollbacks before it on their way.
    const rows = await this.#rows(`${transactions.join(';')}; SELECT pg_current_xact_id()`);
    return new Map(commits.map((commit, index) => [String(rows[index]?.value), commit]));
  }

  async hasProof(proof: HistoryProof): Promise<boolean> {
    const outcomes = [...proof].map(([id, committed]) => {
      const xid = `'${BigInt(id)}'::xid8`;
      // pg_xact_status() fails for a transaction that the server has not reached.
      return `CASE WHEN ${xid} < pg_snapshot_xmax(pg_current_snapshot())
        THEN pg_xact_status(${xid}) = '${committed ? 'committed' : 'aborted'}' END`;
    });
    const [row] = await this.#rows(`SELECT (${outcomes.join(' AND ')})::text AS value`);
    return row?.value === 'true';
  }

  /** @param written The question for a primary. */
  async position(role: Role, timeline?: number, written = FLUSHED_POSITION): Promise<string> {
    if (role === 'replica') {
      const row = await this.#row(REPLAYED_LSN);
      // A replica with no replay position is really a primary, so ask what it has written.
      if (row?.value !== null) return row?.value ? onTimeline(row.value, timeline) : '';
    }
    return (await this.#value(written)) ?? '';
  }

  async replayAge(): Promise<number | undefined> {
    const age = await this.#value(REPLAY_AGE);
    return age ? Number(age) * 1000 : undefined;
  }

  refuses(text: string): boolean {
    return this.#refused.has(text);
  }

  async #value(text: string): Promise<string | undefined> {
    return (await this.#row(text))?.value ?? undefined;
  }

  /** Resolves to nothing if the server answers with an error, and rejects if it is lost. */
  async #row(text: string): Promise<Row | undefined> {
    if (this.#refused.has(text)) return undefined;
    try {
      return (await this.#rows(text))[0];
    } catch (error) {
      const { severity, code = '' } = error as pg.DatabaseError;
      if (!severity || /^(08|57P)/.test(code)) throw error;
      if (REFUSED.includes(code)) this.#refused.add(text);
      return undefined;
    }
  }

  async #rows(text: string): Promise<Row[]> {
    return [await this.send(text)].flat().flatMap(({ rows }) => rows);
  }
}
