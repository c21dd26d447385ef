// Remembers the two dearest steps by which TypeORM writes a SELECT: listing an entity's columns, and
// turning property names into column names. Both depend only on their input and on the entity
// metadata, which all tenants of a data source share. The SQL is the same as without this.

import { LRUCache } from 'lru-cache';
import { type EntityMetadata, type QueryRunner, SelectQueryBuilder } from 'typeorm';
import type { SelectQuery } from 'typeorm/query-builder/SelectQuery';
import { guardBuilder, guardedClass } from './guarded-builder';

const MAX_CHARACTERS = 2_000_000;
const MAX_STATEMENT_LENGTH = 32_768;
const MAX_ALIASES = 1_000;

type Builder = SelectQueryBuilder<never>;
type Alias = Builder['expressionMap']['aliases'][number];

interface Replaced {
  /** What each alias of the statement stood for. */
  readonly aliases: readonly { name: string; metadata: EntityMetadata | undefined }[];
  readonly sql: string;
}

function metadataOf(alias: Alias): EntityMetadata | undefined {
  return alias.hasMetadata ? alias.metadata : undefined;
}

function hasAliases({ aliases: known }: Replaced, aliases: readonly Alias[]): boolean {
  return (
    known.length === aliases.length &&
    aliases.every(
      (alias, at) => alias.name === known[at]?.name && metadataOf(alias) === known[at].metadata,
    )
  );
}

/** Makes the cache of one data source. The function that it returns has a builder use the cache. */
export function sqlCache(): (builder: Builder) => Builder {
  const statements = new LRUCache<string, Replaced>({
    maxSize: MAX_CHARACTERS,
    sizeCalculation: ({ sql }, statement) => statement.length + sql.length,
  });
  const columns = new LRUCache<string, { metadata: EntityMetadata; selects: SelectQuery[] }>({
    max: MAX_ALIASES,
  });

  /** Builders take this class after they are made, so it can have no fields. */
  class CachingBuilder extends guardedClass(SelectQueryBuilder)<never> {
    static {
      Object.defineProperty(this, 'name', { value: SelectQueryBuilder.name });
    }

    protected override replacePropertyNamesForTheWholeQuery(statement: string): string {
      // `disableEscaping` is true unless escaping has been disabled.
      const { aliases, aliasNamePrefixingEnabled, disableEscaping } = this.expressionMap;
      if (!aliasNamePrefixingEnabled || !disableEscaping || statement.length > MAX_STATEMENT_LENGTH)
        return super.replacePropertyNamesForTheWholeQuery(statement);
      const known = statements.get(statement);
      if (known && hasAliases(known, aliases)) return known.sql;
      const sql = super.replacePropertyNamesForTheWholeQuery(statement);
      statements.set(statement, {
        aliases: aliases.map((alias) => ({ name: alias.name, metadata: metadataOf(alias) })),
        sql,
      });
      return sql;
    }

    protected override buildEscapedEntityColumnSelects(
      alias: string,
      metadata: EntityMetadata,
    ): SelectQuery[] {
      const { selects, disableEscaping, queryEntity } = this.expressionMap;
      const isWhole =
        selects.some(({ selection }) => selection === alias) &&
        !selects.some(({ selection }) => selection.startsWith(`${alias}.`));
      if (!isWhole || !disableEscaping || !queryEntity)
        return super.buildEscapedEntityColumnSelects(alias, metadata);
      const known = columns.get(alias);
      if (known?.metadata === metadata) return known.selects;
      const built = super.buildEscapedEntityColumnSelects(alias, metadata);
      // A virtual column's SQL comes from a function of the app's, which may read the tenant.
      if (!metadata.columns.some((column) => column.isVirtualProperty))
        columns.set(alias, { metadata, selects: built });
      return built;
    }

    /** TypeORM's own also serializes the parameters, as a key for a result cache that may be off. */
    protected override loadRawResults(runner: QueryRunner): Promise<unknown> {
      if (this.connection.queryResultCache) return super.loadRawResults(runner);
      const [sql, parameters] = this.getQueryAndParameters();
      return runner.query(sql, parameters, true).then(({ records }): unknown => records);
    }
  }

  // A builder of another class comes from a package that extends TypeORM, and gets no cache.
  return (builder) =>
    builder.constructor === SelectQueryBuilder
      ? (Object.setPrototypeOf(builder, CachingBuilder.prototype) as Builder)
      : guardBuilder(builder);
}
