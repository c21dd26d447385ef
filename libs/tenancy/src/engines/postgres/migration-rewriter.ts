// Adapts a migration that was written for a whole PostgreSQL database to one that tenants share.
// Extensions belong to the database, so each is installed once, where all can use it, and no
// tenant's migration removes or moves one.

import { TenancyError } from '../../errors';
import type { AdminSession, MigrationRewriter } from '../administration';
import { BODY_EDGE, type Code } from '../code';
import { POSTGRES } from '../dialect';
import { alteredColumns, captures, means, NAME, QUOTED_NAME, unquoted } from '../sql-names';
import { ensureSupportSchema, forwardExtensions } from './extensions';
import { changeTable, unlessItFails } from './locking';
import { SUPPORT_SCHEMA } from './names';
import { identifier } from './quoting';

/** An object of an extension. */
interface Member {
  name: string;
  schema: string;
  /** A `class` is an operator class or a trigger function. Only DDL names those. */
  kind: 'type' | 'class' | 'other';
  onPath: boolean;
}

// It is a statement both in SQL and in PL/pgSQL.
const NOTHING = 'DO $nothing$ BEGIN END $nothing$';
const REST = String.raw`(?:${QUOTED_NAME}|[^;"${BODY_EDGE}])*`;
const CREATE = String.raw`\bcreate\s+extension\s+(?:if\s+not\s+exists\s+)?(${NAME})(${REST})`;
const DROP_OR_COMMENT = String.raw`\b(?:drop|comment\s+on)\s+extension\b${REST}`;
const MOVE = String.raw`\balter\s+extension\s+${NAME}\s+set\s+schema\b`;
const RETYPE = String.raw`\balter\s+(?:column\s+)?(${NAME})\s+(?:set\s+data\s+)?type\b`;
const KEYWORD = 'select|distinct|not|column|exists|constraint|drop|alter|add|case|like|if|rename';
const BEFORE_TYPE = String.raw`(?:[(,]|\b(?:add|column|exists)\s)\s*(?!(?:${KEYWORD})\s)${NAME}\s+|\btype\s+|::\s*`;

function codeOf(text: string): Code {
  return POSTGRES.code(text, { opens: ({ kind }) => kind === 'body' });
}

function replaceInCode(
  text: string,
  pattern: string,
  by: (...groups: (string | undefined)[]) => string,
): string {
  return codeOf(text).replace(pattern, (groups) => by(...groups));
}

export class PostgresMigrationRewriter implements MigrationRewriter {
  #members: Member[] | undefined;

  constructor(private readonly admin: AdminSession) {}

  async rewrite(text: string): Promise<string> {
    await this.#dropTenantDefaults(text);
    const isSchema = this.admin.placement.isolation === 'schema';
    let rewritten = text;
    if (/\bextension\b/i.test(text)) {
      this.#members = undefined;
      rewritten = await this.#shareExtensions(text);
    }
    this.#members ??= await this.#readMembers();
    return isSchema ? this.#qualify(rewritten, this.#members) : rewritten;
  }

  extensionSchemaOf(object: string): string | undefined {
    return this.#members?.find(({ name }) => means(object, name))?.schema;
  }

  /** Drops the library's default from a tenant column that changes type. It could not be cast. */
  async #dropTenantDefaults(text: string): Promise<void> {
    const { sql, layout, placement } = this.admin;
    for (const altered of alteredColumns(POSTGRES.runnable(text), RETYPE)) {
      const table = layout.tenantTables.find(({ name }) => means(altered.table, name));
      if (!table?.column || !means(altered.column, table.column.name)) continue;
      const drop = `ALTER TABLE IF EXISTS ${identifier(placement.schema, table.name)} ALTER ${identifier(table.column.name)} DROP DEFAULT`;
      await changeTable(sql, table.name, [unlessItFails(drop, 'undefined_column')]);
    }
  }

  async #shareExtensions(text: string): Promise<string> {
    const { admin } = this;
    replaceInCode(text, MOVE, (statement) => {
      throw new TenancyError(
        'ISOLATION_UNSAFE',
        `A tenant's migration says ${statement}, but all tenants share the database's extensions. Move the statement to sharedMigrations.`,
      );
    });
    const nameOf = (name: string) => (name.startsWith('"') ? unquoted(name) : name.toLowerCase());
    const names = captures(CREATE, codeOf(text).text).map(([name = '']) => nameOf(name));
    const fixed = await admin.sql<{ name: string }>(
      'SELECT name FROM pg_available_extension_versions WHERE name = ANY($1) AND schema IS NOT NULL',
      [names],
    );
    const creations: string[] = [];
    const rewritten = replaceInCode(text, CREATE, (_statement, name = '', options = '') => {
      const stated = new RegExp(String.raw`\bschema\s+(${NAME})`, 'i');
      const schema = stated.exec(options)?.[1];
      const stays =
        admin.placement.isolation === 'row' ||
        fixed.some((each) => each.name === nameOf(name)) ||
        (schema !== undefined &&
          (means(schema, 'public') || !means(schema, String(admin.placement.schema))));
      const rest = stays ? options : `${options.replace(stated, '')}\nSCHEMA ${SUPPORT_SCHEMA}`;
      creations.push(`CREATE EXTENSION IF NOT EXISTS ${name}${rest}`);
      return String(creations.at(-1));
    });
    // Each is installed ahead of the text, whose other statements may name its objects.
    for (const creation of creations) {
      if (creation.endsWith(SUPPORT_SCHEMA)) await ensureSupportSchema(admin);
      await admin.sql(unlessItFails(creation));
    }
    await forwardExtensions(admin, names);
    return replaceInCode(rewritten, DROP_OR_COMMENT, () => NOTHING);
  }

  /** Adds the schema to the names that a forwarder cannot stand for in DDL. */
  #qualify(text: string, members: Member[]): string {
    const inFull = (kind: Member['kind'], name: string) => {
      const member = members.find(
        (each) => !each.onPath && each.kind === kind && means(name, each.name),
      );
      return member ? identifier(member.schema, member.name) : name;
    };
    if (members.every(({ onPath }) => onPath) || !/\b(?:create|alter)\s/i.test(text)) return text;
    const word = String.raw`(?<![\w$.])([a-z_]\w*)(?![\w$.])`;
    const withClasses = replaceInCode(text, word, (name = '') => inFull('class', name));
    if (!/\b(?:create|alter)\s+(?:\w+\s+)?table\b/i.test(text)) return withClasses;
    const types = members.filter(({ kind }) => kind === 'type').map(({ name }) => name);
    const type = String.raw`(${BEFORE_TYPE})(${types.filter((name) => /^\w+$/.test(name)).join('|')})(?![\w$.])`;
    return replaceInCode(
      withClasses,
      type,
      (_all, before = '', name = '') => before + inFull('type', name),
    );
  }

  /** The extensions' objects, without the names that something of the app's has beside them. */
  #readMembers(): Promise<Member[]> {
    const objects = `SELECT tableoid, oid, typname AS name, typnamespace AS space, 'type' AS kind FROM pg_type
      UNION ALL SELECT tableoid, oid, relname, relnamespace, 'other' FROM pg_class
      UNION ALL SELECT tableoid, oid, opcname, opcnamespace, 'class' FROM pg_opclass
      UNION ALL SELECT tableoid, oid, dictname, dictnamespace, 'other' FROM pg_ts_dict
      UNION ALL SELECT tableoid, oid, proname, pronamespace,
        CASE prorettype WHEN 'trigger'::regtype THEN 'class' ELSE 'other' END FROM pg_proc`;
    // OFFSET keeps the planner to the catalogs' indexes. They are large where there are many schemas.
    return this.admin.sql(
      `SELECT DISTINCT o.name, nspname AS schema, kind, nspname = ANY(current_schemas(true)) AS "onPath"
       FROM pg_depend d
       CROSS JOIN LATERAL (SELECT * FROM (${objects}) o WHERE o.tableoid = classid AND o.oid = objid OFFSET 0) o
       JOIN pg_namespace n ON n.oid = space
       WHERE refclassid = 'pg_extension'::regclass AND deptype = 'e' AND nspname <> 'pg_catalog'
         AND NOT EXISTS (SELECT FROM (${objects}) twin WHERE twin.name = o.name AND twin.space = o.space
           AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = twin.tableoid AND objid = twin.oid
             AND deptype IN ('e', 'i') OFFSET 0) OFFSET 0)`,
    );
  }
}
