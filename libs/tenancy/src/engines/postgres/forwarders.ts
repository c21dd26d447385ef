// Lets schema tenants use an extension that is in a schema off their path, such as `public`, which
// may hold another tenant's tables. The extension stays where it is. Each of its functions,
// operators and types gets a forwarder of the same name in a schema that is on every tenant's path.

import type { AdminSession } from '../administration';
import { anonymousBlock } from './locking';
import { FORWARDER_SCHEMA } from './names';
import { literal } from './quoting';

export interface Extension {
  name: string;
  schema: string;
  version: string;
  /** The role that asks finds its objects without their schema's name. */
  onPath: boolean;
  /** This version, in this schema, has its forwarders. */
  forwarded: boolean;
}

// The forwarders' schema lists these in its comment.
const ENTRY = `format('[%s %s %s]', extname, extversion, extnamespace::regnamespace)`;
const ENTRIES = `coalesce(obj_description(to_regnamespace('${FORWARDER_SCHEMA}'), 'pg_namespace'), '')`;

export function installedExtensions({ sql }: AdminSession): Promise<Extension[]> {
  return sql(
    `SELECT extname AS name, nspname AS schema, extversion AS version,
       nspname = ANY(current_schemas(true)) AS "onPath", strpos(${ENTRIES}, ${ENTRY}) > 0 AS forwarded
     FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace`,
  );
}

function membersOf(catalog: string): string {
  return `${catalog} o JOIN pg_depend d ON (classid, objid, refobjid, deptype) = ('${catalog}'::regclass, o.oid, source.oid, 'e')`;
}

const HOME = 'source.extnamespace::regnamespace';
const TRAITS = `CASE provolatile WHEN 'i' THEN 'IMMUTABLE' WHEN 's' THEN 'STABLE' ELSE 'VOLATILE' END
  || CASE proparallel WHEN 's' THEN ' PARALLEL SAFE' ELSE '' END`;

// The planner inlines a function of one SELECT, so it sees the real call and can use an index.
const FUNCTIONS = `SELECT format('CREATE OR REPLACE FUNCTION ${FORWARDER_SCHEMA}.%I(%s) RETURNS %s LANGUAGE sql %s AS %L',
    proname, pg_get_function_arguments(o.oid), pg_get_function_result(o.oid), ${TRAITS},
    format('SELECT %s %s.%I(%s)', CASE WHEN proargmodes && '{o,b,t}' THEN '* FROM' END, ${HOME}, proname,
      (SELECT string_agg(CASE WHEN n = pronargs AND provariadic <> 0 THEN 'VARIADIC $' ELSE '$' END || n, ', ')
       FROM generate_series(1, pronargs) n)))
  FROM ${membersOf('pg_proc')} WHERE prokind = 'f'
    AND (prorettype <> 'record'::regtype OR proargmodes IS NOT NULL)`;

const OPERATORS = `SELECT format('CREATE OR REPLACE FUNCTION %1$s(%2$s) RETURNS %3$s LANGUAGE sql %4$s AS %5$L', name,
      concat_ws(', ', nullif(oprleft, 0)::regtype, oprright::regtype), oprresult::regtype, ${TRAITS},
      format(CASE oprleft WHEN 0 THEN 'SELECT OPERATOR(%s.%s) $1' ELSE 'SELECT $1 OPERATOR(%s.%s) $2' END, ${HOME}, oprname))
    || CASE WHEN EXISTS (SELECT FROM pg_operator f WHERE f.oprcode = to_regproc(name)) THEN '' ELSE
      format('; CREATE OPERATOR ${FORWARDER_SCHEMA}.%s (FUNCTION = %s, %s RIGHTARG = %s)', oprname, name,
        'LEFTARG = ' || nullif(oprleft, 0)::regtype || ',', oprright::regtype) END
  FROM ${membersOf('pg_operator')} JOIN pg_proc p ON p.oid = oprcode,
    concat('${FORWARDER_SCHEMA}.operator_', md5(concat_ws(' ', oprname,
      (SELECT typname FROM pg_type WHERE oid = oprleft), (SELECT typname FROM pg_type WHERE oid = oprright)))) name`;

const AGGREGATES = `SELECT format('CREATE OR REPLACE AGGREGATE ${FORWARDER_SCHEMA}.%I(%s) (SFUNC = %s, STYPE = %s %s %s)',
    proname, pg_get_function_arguments(o.oid), aggtransfn, aggtranstype::regtype,
    ', FINALFUNC = ' || nullif(aggfinalfn::oid, 0)::regproc, ', INITCOND = ' || quote_literal(agginitval))
  FROM ${membersOf('pg_proc')} JOIN pg_aggregate ON aggfnoid = o.oid`;

const DICTIONARIES = `SELECT format('CREATE TEXT SEARCH DICTIONARY ${FORWARDER_SCHEMA}.%I (TEMPLATE = %s.%I %s)',
    dictname, tmplnamespace::regnamespace, tmplname, ', ' || dictinitoption)
  FROM ${membersOf('pg_ts_dict')} JOIN pg_ts_template t ON t.oid = dicttemplate`;

const TYPES = `SELECT format('CREATE DOMAIN ${FORWARDER_SCHEMA}.%I AS %s.%I', typname, ${HOME}, typname)
  FROM ${membersOf('pg_type')} WHERE typcategory <> 'A' AND typrelid = 0`;

/** Makes an extension's forwarders. It is safe for several tenants to do so at once. */
export async function forward({ sql }: AdminSession, name: string): Promise<void> {
  const statements = [FUNCTIONS, OPERATORS, AGGREGATES, DICTIONARIES, TYPES];
  await sql(
    anonymousBlock(`DECLARE source pg_extension; statement text; path text := current_setting('search_path');
    BEGIN
      PERFORM pg_advisory_xact_lock(hashtext('${FORWARDER_SCHEMA}'));
      -- With this path, the catalog's functions print every other name in full.
      PERFORM set_config('search_path', 'pg_catalog', true);
      SELECT * INTO source FROM pg_extension WHERE extname = ${literal(name)} AND strpos(${ENTRIES}, ${ENTRY}) = 0;
      IF FOUND THEN
        CREATE SCHEMA IF NOT EXISTS ${FORWARDER_SCHEMA};
        GRANT USAGE ON SCHEMA ${FORWARDER_SCHEMA} TO PUBLIC;
        FOR statement IN ${statements.join(' UNION ALL ')} LOOP
          -- What SQL cannot call, such as an index's support function, needs no forwarder.
          BEGIN EXECUTE statement; EXCEPTION WHEN OTHERS THEN END;
        END LOOP;
        EXECUTE (SELECT format('COMMENT ON SCHEMA ${FORWARDER_SCHEMA} IS %L', ${ENTRIES} || ${ENTRY})
          FROM pg_extension WHERE oid = source.oid);
      END IF;
      PERFORM set_config('search_path', path, true);
    END`),
  );
}
