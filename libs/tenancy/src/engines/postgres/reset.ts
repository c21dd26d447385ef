// Clears what another tenant may have left on a PostgreSQL connection, in the round trip of the next
// statement. It does what DISCARD ALL does, but keeps the prepared statements and the plans.

import { TenancyError } from '../../errors';
import { POSTGRES } from '../dialect';
import type { SessionState } from '../session-state';
import type { ExtraStatement } from './extra-statements';
import { FORWARDER_SCHEMA, OUTBOX_SCHEMA, SUPPORT_SCHEMA } from './names';
import type { QueryConfig } from './postgres-wire';
import { literal } from './quoting';

const CLEAR = [
  'CLOSE ALL',
  'SET SESSION AUTHORIZATION DEFAULT',
  'RESET ALL',
  'UNLISTEN *',
  'SELECT pg_catalog.pg_advisory_unlock_all()',
  'DISCARD TEMP',
  'DISCARD SEQUENCES',
];
/** Behind a pooler, names the lease for which a backend was last reset. */
const LEASE_SETTING = 'tenancy.lease';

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

/** A hook's text as single statements without parameters, if it can be written so. */
function inlined({ text, values = [] }: QueryConfig): string[] | undefined {
  const isSimple = (value: unknown) => ['string', 'number', 'boolean'].includes(typeof value);
  if (!values.every(isSimple)) return undefined;
  const statements = POSTGRES.code(text)
    .replace(String.raw`;|(?<![\w$])\$(\d+)`, ([, number]) =>
      number ? literal(String(values[Number(number) - 1])) : '\0',
    )
    .split('\0');
  // A prepared statement outlasts this reset.
  const isNeeded = (each: string) =>
    !['', 'prepare'].includes(POSTGRES.firstWord(each)) && !POSTGRES.controlOf(each);
  return statements.filter(isNeeded);
}

export class Reset {
  /** Whether the app has a function, a procedure or a trigger. */
  hasRoutines = true;
  /** What makes a reset connection like a new one again. */
  setUp: QueryConfig[] = [];
  /** Whether a routine may prepare a statement, which only DISCARD ALL removes. */
  #routinesPrepare = false;
  #texts: string[] | undefined;
  #readsCatalog = false;

  readonly #askCatalog: ExtraStatement = {
    text: CATALOG,
    onRow: ([views, routines, prepares, seconds]) => {
      this.state.learnViews(JSON.parse(views ?? '[]') as string[], Number(seconds) * 1000);
      this.hasRoutines = routines === 'true';
      this.#routinesPrepare = prepares === 'true';
    },
  };

  constructor(private readonly state: SessionState) {}

  get needsDiscardAll(): boolean {
    return this.#routinesPrepare || !this.#texts;
  }

  configure(setUp: QueryConfig[], server: { readsCatalog: boolean; backend?: number }): void {
    const texts = setUp.map(inlined);
    this.setUp = setUp;
    this.#readsCatalog = server.readsCatalog;
    if (texts.every((each) => each !== undefined)) this.#texts = [...CLEAR, ...texts.flat()];
    else if (server.backend === undefined) {
      throw new TenancyError(
        'ISOLATION_UNSAFE',
        "Behind a pooler, the library repeats a pool hook's statements after each reset, and can do so only with strings, numbers and booleans as parameters. Pass those.",
      );
    }
  }

  /**
   * It has a transaction of its own, or a rollback of the next would bring the state back.
   * @param lease Behind a pooler, where each statement may reach another backend. One that was last
   * reset for this lease has only the lease's own state, and keeps it.
   */
  statements(lease?: string): ExtraStatement[] {
    const texts = this.#texts ?? CLEAR;
    const clear = lease === undefined ? texts : [unlessResetFor(lease, texts)];
    const question = this.#readsCatalog && !this.state.knowsViews ? [this.#askCatalog] : [];
    return [{ text: 'BEGIN' }, ...clear.map((text) => ({ text })), ...question, { text: 'COMMIT' }];
  }
}

function unlessResetFor(lease: string, texts: string[]): string {
  const steps = [...texts, `SET ${LEASE_SETTING} = '${lease}'`].map(
    (text) => `EXECUTE ${literal(text)};`,
  );
  const isOthers = `pg_catalog.current_setting('${LEASE_SETTING}', true) IS DISTINCT FROM '${lease}'`;
  return `DO ${literal(`BEGIN IF ${isOthers} THEN ${steps.join(' ')} END IF; END`)}`;
}
