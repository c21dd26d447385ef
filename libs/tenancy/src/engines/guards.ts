// Reads an installed guard, the trigger that keeps a reference inside its tenant. Another release
// may have installed it, so what it checks is read from its body and not from the entities.

import type { Reference, TenantTable } from './entity-layout';
import { captures, QUOTED_NAME, unquoted } from './sql-names';

/** A foreign key, as the catalog has it. */
export type ForeignKey = Pick<Reference, 'table' | 'columns'>;

const NAMED = `(${QUOTED_NAME})`;

function namesIn(pattern: string, text: string): string[] {
  return captures(pattern, text).map(([name = '']) => unquoted(name));
}

/** The tables that a guard looks into, with the columns that it compares on each side. */
function parentsIn(body: string) {
  const lookup = String.raw`FROM ${NAMED}\.${NAMED} tenancy_parent ([^]*?)(?=FROM ["\x60]|$)`;
  return captures(lookup, body).map(([schema = '', table = '', condition = '']) => ({
    schema: unquoted(schema),
    table: unquoted(table),
    theirs: namesIn(String.raw`tenancy_parent\.${NAMED}`, condition),
    own: namesIn(String.raw`= (?:CONVERT\()?(?:NEW|OLD)\.${NAMED}`, condition),
  }));
}

/**
 * Whether a guard names a table or a column that is gone, so that it would fail every write.
 * @param schema The schema or database that `columns` describes.
 */
export function isBroken(
  guard: { table: string; body: string },
  columns: ReadonlyMap<string, readonly string[]>,
  schema: string | undefined,
): boolean {
  const has = (table: string, names: string[]) =>
    names.every((name) => columns.get(table)?.includes(name));
  return (
    !has(guard.table, namesIn(String.raw`\b(?:NEW|OLD)\.${NAMED}`, guard.body)) ||
    parentsIn(guard.body).some((each) => each.schema !== schema || !has(each.table, each.theirs))
  );
}

/** Whether a guard checks a reference or a foreign key. */
export function checks(body: string, { table, columns }: ForeignKey): boolean {
  return parentsIn(body).some(
    (parent) => parent.table === table && columns.every(({ own }) => parent.own.includes(own)),
  );
}

/** Whether two guards check the same references, however each compares their values. */
export function checkTheSame(body: string, other: string): boolean {
  // The last column that a guard compares is the tenant's.
  const idOf = (text: string) =>
    JSON.stringify(
      parentsIn(text).map(({ table, theirs, own }) => [
        table,
        theirs,
        own.slice(0, theirs.length - 1),
      ]),
    );
  return idOf(body) === idOf(other);
}

/** Whether a guard checks a foreign key that the entity does not map. Another release may. */
export function checksUnmappedKey(body: string, keys: ForeignKey[], table: TenantTable): boolean {
  const idOf = ({ table: parent, columns }: ForeignKey) =>
    JSON.stringify([parent, columns.map(({ own }) => own).sort()]);
  const mapped = table.references.map(idOf);
  return keys.some((key) => !mapped.includes(idOf(key)) && checks(body, key));
}
