// Refuses a tenant's SQL that names a table in the data source's own schema, as `public.orders` does,
// while other tenants live there. An app from before tenants has such SQL. This reads the text, so it
// finds that mistake, and does not stop SQL that is written to get out.

import type { Engine } from '../engines/engine';
import type { EntityLayout } from '../engines/entity-layout';
import { captures, means, NAME } from '../engines/sql-names';
import { TenancyError } from '../errors';
import type { PlacementOwners } from './placement-owners';
import { idBeside, type ResolvedPlacement } from './placements';

/** A name in two parts, and the word before it if that says that it is a table's. */
const QUALIFIED = String.raw`(\b(?:from|join|into|update|using|table|truncate)\b\s*)?(?<![\w$\u0080-\uffff])(${NAME})\s*\.\s*(${NAME})`;

export class StrayTables {
  readonly #schemas: string[];
  readonly #tables: string[];
  /** A quick test, which nearly every statement fails. */
  readonly #mayName: RegExp;

  constructor(
    private readonly engine: Engine,
    layout: EntityLayout,
    sourcePlacement: ResolvedPlacement,
    private readonly owners: PlacementOwners,
  ) {
    const names = engine.naming.foreignQualifiers(
      { ...sourcePlacement, isolation: 'schema' },
      sourcePlacement,
    );
    this.#schemas = [...new Set(names)].filter((name): name is string => Boolean(name));
    const shared = new Set([...layout.shared].map(({ tableName }) => tableName));
    this.#tables = [...layout.tenantTables.map(({ metadata }) => metadata), ...layout.tenantViews]
      .map(({ tableName }) => tableName)
      .filter((name) => !shared.has(name));
    this.#mayName = new RegExp(
      String.raw`(?:${anyOf(this.#schemas)})["\`]?\s*\.\s*["\`]?(?:${anyOf(this.#tables)})(?!\w)`,
      'i',
    );
  }

  check(placement: ResolvedPlacement, sql: string): void {
    if (placement.isolation === 'row' || !this.#mayName.test(sql)) return;
    const own = placement.schema ?? placement.database;
    const taken = this.#schemas.filter(
      (name) => name !== own && this.owners.holdsTenants(idBeside(placement, name)),
    );
    if (taken.length === 0) return;
    const code = this.engine.dialect.runnable(sql);
    for (const [keyword, schema = '', table = ''] of captures(QUALIFIED, code)) {
      const name = taken.find((each) => means(schema, each));
      if (!name || !this.#tables.some((each) => means(table, each))) continue;
      if (!keyword && isAlias(name, code)) continue;
      throw new TenancyError(
        'ISOLATION_UNSAFE',
        `A statement names ${schema}.${table}, which is not the tenant "${placement.tenantId}"'s table. Leave "${name}." out, and the name leads to the current tenant's.`,
      );
    }
  }
}

function anyOf(names: string[]): string {
  return names.map((name) => name.replace(/\W/g, '\\$&')).join('|') || '(?!)';
}

/** Whether the name also stands by itself, as a table's or an alias. Then `shop.item` is a column. */
function isAlias(name: string, code: string): boolean {
  const unqualified = captures(String.raw`(\.\s*)?(${NAME})(\s*\.)?`, code);
  return unqualified.some(([before, word = '', after]) => !before && !after && means(word, name));
}
