// Clears what another tenant may have left on a PostgreSQL connection, in the round trip of the next
// statement. It does what DISCARD ALL does, but keeps the prepared statements and the plans.

import type { SessionState } from '../session-state';
import type { ExtraStatement } from './extra-statements';
import { FORWARDER_SCHEMA, OUTBOX_SCHEMA, SUPPORT_SCHEMA } from './names';

const CLEAR: ExtraStatement[] = [
  'CLOSE ALL',
  'SET SESSION AUTHORIZATION DEFAULT',
  'RESET ALL',
  'UNLISTEN *',
  'SELECT pg_catalog.pg_advisory_unlock_all()',
  'DISCARD TEMP',
  'DISCARD SEQUENCES',
].map((text) => ({ text }));

/** Objects with a lower oid came with the server. */
const FIRST_OID = 16_384;
const APP_ROUTINES = `FROM pg_catalog.pg_proc p JOIN pg_catalog.pg_namespace n ON n.oid = pronamespace
  WHERE p.oid >= ${FIRST_OID} AND nspname NOT IN ('${SUPPORT_SCHEMA}', '${FORWARDER_SCHEMA}', '${OUTBOX_SCHEMA}')
    AND proname !~ '^tenancy_(reference|refuse|is_admin|move|fence|left|moved)'
    AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'e')`;
const CATALOG = `SELECT (SELECT json_agg(DISTINCT relname) FROM pg_catalog.pg_class WHERE oid IN (
      SELECT ev_class FROM pg_catalog.pg_rewrite WHERE oid >= ${FIRST_OID}
      UNION SELECT polrelid FROM pg_catalog.pg_policy WHERE polname !~ '^tenancy_(tenant|admin|reporting|relay|move|fence|left|outbox)'))::text,
    EXISTS (SELECT ${APP_ROUTINES})::text,
    EXISTS (SELECT ${APP_ROUTINES} AND prosrc ILIKE '%prepare%')::text,
    extract(epoch FROM clock_timestamp() - statement_timestamp())::text`;

export class Reset {
  /** Whether the app has a function, a procedure or a trigger. */
  hasRoutines = true;
  /** Whether one of them may prepare a statement, which only DISCARD ALL removes. */
  routinesPrepare = false;

  readonly #askCatalog: ExtraStatement = {
    text: CATALOG,
    onRow: ([views, routines, prepares, seconds]) => {
      this.state.learnViews(JSON.parse(views ?? '[]') as string[], Number(seconds) * 1000);
      this.hasRoutines = routines === 'true';
      this.routinesPrepare = prepares === 'true';
    },
  };

  constructor(private readonly state: SessionState) {}

  /**
   * It has a transaction of its own, or a rollback of the next would bring the state back.
   * @param setUp What the app's pool hooks have set.
   */
  statements(setUp: readonly { text: string }[], mayAskCatalog: boolean): ExtraStatement[] {
    const question = mayAskCatalog && !this.state.knowsViews ? [this.#askCatalog] : [];
    return [{ text: 'BEGIN' }, ...CLEAR, ...question, ...setUp, { text: 'COMMIT' }];
  }
}
