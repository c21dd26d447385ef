// Keeps a tenant's migration inside that tenant's schema. It reads each statement's text, so it
// finds mistakes, and does not stop a migration that is written to get out.

import { Logger } from '@nestjs/common';
import type { MigrationRewriter } from '../engines/administration';
import { captures, means, NAME, parameterColumns, unquoted } from '../engines/sql-names';
import { TenancyError } from '../errors';
import { idBeside } from '../placement/placements';
import type { PinnedAdminSession } from './admin-session';
import { tenantInAnyCase } from './name-case';

/** The names after the words with which SQL chooses or changes a whole schema. */
const WHOLE_SCHEMA = String.raw`(?:\b(?:schema|database|use)\s+(?:if\s+(?:not\s+)?exists\s+)?|\bsearch_path'?\s*(?:to|=|,)\s*)'?(${NAME})`;
const LATER_ON_PATH = String.raw`,(?<=\bsearch_path\b[^;)]{0,400},)\s*'?(${NAME})`;
/** The schema in which the statements that follow will look for their tables. */
const ENTERED = String.raw`(?:(?:^|;)\s*use\s+|\bsearch_path'?\s*(?:to|=|,)\s*(?:'?"?(?:pg_catalog|\$user)"?'?\s*,\s*)*)'?(${NAME})`;
/** Strings that the server reads as names or as SQL. */
const BEFORE_CODE =
  /\b(?:execute(?:\s+immediate)?|(?:next|set|curr)val|to_regclass|set_config|format|do|as|prepare\s+\S+\s+from)\s*\(?\s*$|search_path'?\s*(?:to|=|,)\s*$/i;

const warned = new WeakSet<object>();

export class MigrationGuard {
  readonly #own: string | undefined;
  /** The names that a generated migration may have in place of the tenant's own. */
  readonly #replaced: string[];
  readonly #columnNames: Set<string>;
  readonly #sharedNames: Set<string>;

  constructor(
    private readonly admin: PinnedAdminSession,
    private readonly rewriter: MigrationRewriter | undefined,
  ) {
    const { source, placement } = admin.pinned;
    const { entityMetadatas } = admin.layout.dataSource;
    this.#own = placement.schema ?? placement.database;
    this.#replaced = source.engine.naming
      .foreignQualifiers(placement, source.placements.sourcePlacement)
      .filter((name): name is string => Boolean(name) && name !== this.#own);
    // A database may have the name of a table, and then `orders.id` is a column.
    this.#columnNames = new Set(
      entityMetadatas.flatMap(({ tableName, columns }) =>
        columns.map(({ databaseName }) => this.#keyOf(`${tableName}.${databaseName}`)),
      ),
    );
    this.#sharedNames = new Set(
      [...admin.layout.shared].flatMap(({ tableName, columns }) => [
        this.#keyOf(tableName),
        ...columns.map(
          ({ enumName, databaseName }) =>
            enumName ?? `${tableName}_${databaseName.toLowerCase()}_enum`,
        ),
      ]),
    );
  }

  /** The text as this tenant may run it. Throws if it would reach another's tables. */
  async confine(text: string): Promise<string> {
    const { dialect } = this.admin.pinned.source.engine;
    const qualified = String.raw`(?<![\w$.\u0080-\uffff])(${NAME})\s*\.\s*(${NAME})`;
    const confined = dialect
      .code(text, { opens: ({ kind }) => kind === 'body' })
      .replace(qualified, ([match = '', qualifier = '', object = '']) =>
        this.#redirect(match, qualifier, object),
      );
    // What stays a string is data, which may say anything.
    const { text: code } = dialect.code(confined, {
      opens: ({ kind }, content, { before, after }) =>
        kind === 'body' ||
        content === 'search_path' ||
        BEFORE_CODE.test(before) ||
        after.startsWith('::reg'),
    });
    const named = [
      ...captures(qualified, code).filter(
        ([schema = '', object = '']) => !this.#isAllowed(schema, object),
      ),
      ...captures(LATER_ON_PATH, code),
      ...captures(WHOLE_SCHEMA, code.replace(/\bcreate\s+extension\b[^;]*|\bgrant\b[^;]*/gi, ' ')),
    ];
    for (const name of new Set(named.map(([name = '']) => name)))
      await this.#refuseOtherTenant(name);
    for (const [name = ''] of captures(ENTERED, code)) this.#refuseRowTenants(name);
    return confined;
  }

  /**
   * The parameters with this tenant's own names, where TypeORM records a view or a generated column.
   * It finds those again only under the schema and database that they are in.
   */
  confineParameters(text: string, parameters: unknown[] | undefined): unknown[] | undefined {
    const { source, placement } = this.admin.pinned;
    if (!parameters || !text.includes(source.dataSource.metadataTableName)) return parameters;
    const columns = parameterColumns(text);
    return parameters.map((value, index) => {
      if (columns[index] === 'database') return placement.database ?? value;
      // MySQL records its database as the schema.
      const isReplaced = !placement.schema || this.#replaced.includes(String(value));
      return columns[index] === 'schema' && isReplaced ? this.#own : value;
    });
  }

  /** A name as the server compares it. */
  #keyOf(name: string): string {
    return this.admin.ignoresCase ? name.toLowerCase() : name;
  }

  #isReplaced(qualifier: string): boolean {
    return this.#replaced.some((name) => means(qualifier, name, this.admin.ignoresCase));
  }

  #isAllowed(qualifier: string, object: string): boolean {
    const bare = unquoted(object);
    return (
      this.#columnNames.has(this.#keyOf(`${unquoted(qualifier)}.${bare}`)) ||
      this.rewriter?.extensionSchemaOf(object) === unquoted(qualifier) ||
      (this.#sharedNames.has(this.#keyOf(bare)) && this.#isReplaced(qualifier))
    );
  }

  /**
   * TypeORM writes the schema that it generated a migration against into it, as in `CREATE TYPE
   * "public"."status_enum"`. Such a quoted name is replaced by the tenant's own. An unquoted one may
   * be meant, so it is refused.
   */
  #redirect(match: string, qualifier: string, object: string): string {
    const { source, driver } = this.admin.pinned;
    const isReplaced = this.#isReplaced(qualifier);
    const home = this.rewriter?.extensionSchemaOf(object);
    const isTable = this.admin.layout.isTenantTable(unquoted(object));
    if (home && !isTable && (isReplaced || means(qualifier, 'public')))
      return `${driver.escape(home)}.${object}`;
    if (!isReplaced || !this.#own || this.#isAllowed(qualifier, object)) return match;
    if (unquoted(qualifier) === qualifier) {
      throw new TenancyError(
        'ISOLATION_UNSAFE',
        `A tenant's migration names ${match}, which is outside the tenant's schema. Leave "${qualifier}." out, or move the statement to sharedMigrations.`,
      );
    }
    if (!warned.has(source)) {
      new Logger('Tenancy').warn(
        `Migrations of "${source.name}" name ${qualifier}; each tenant's own schema is used in its place.`,
      );
    }
    warned.add(source);
    return `${driver.escape(this.#own)}.${object}`;
  }

  #refuseRowTenants(written: string): void {
    const { source, placement } = this.admin.pinned;
    const name = this.#replaced.find((each) => means(written, each, this.admin.ignoresCase));
    if (!name || !source.shared.owners.holdsTenants(idBeside(placement, name))) return;
    throw new TenancyError(
      'ISOLATION_UNSAFE',
      `A tenant's migration would go on in ${written}, which holds the tables of row tenants. Take that statement out. For a PostgreSQL function, write SET search_path FROM CURRENT.`,
    );
  }

  async #refuseOtherTenant(written: string): Promise<void> {
    const { source, placement } = this.admin.pinned;
    const isQuoted = unquoted(written) !== written;
    const name = isQuoted || !placement.schema ? unquoted(written) : written.toLowerCase();
    if (this.#keyOf(name) === this.#keyOf(this.#own ?? '')) return;
    const owner = await (this.admin.ignoresCase
      ? tenantInAnyCase(this.admin.pinned, name)
      : source.tenantAt(placement, name));
    if (owner === undefined) return;
    throw new TenancyError(
      'ISOLATION_UNSAFE',
      `A migration names ${written}, which holds the tables of the tenant "${owner}", so it does not run for others. Take that name out of it. "tenancy generate" writes migrations without one.`,
    );
  }
}
