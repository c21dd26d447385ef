// Compares what two placements have besides rows: views, routines, triggers, indexes and the like, and
// the database's character set and collation.
import {
  definitionDigest,
  type Encoding,
  isSameEncoding,
  KNOWN_BY_DEFINITION,
  type SchemaObject,
} from '../engines/inventory';
import { refusal, type TenantData } from '../provisioning/tenant-data';
import type { Pinned } from '../sources/named-data-source';

/** For these, the same name is not enough. */
const COMPARED = [
  'view',
  'materialized view',
  'function',
  'procedure',
  'trigger',
  'type',
  'generated column',
  'default',
  'outside sequence',
  'constraint',
  'policy',
];
const LISTED = 10;

/** An object as an archive lists it. */
export interface ObjectPrint {
  readonly kind: string;
  readonly name: string;
  readonly table?: string | undefined;
  /** Of its definition, without what differs between placements and between versions of a server. */
  readonly digest: string;
}

export function printsOf(
  objects: readonly SchemaObject[],
  placements: readonly Pinned[],
): ObjectPrint[] {
  const names = placements.flatMap(({ placement: { database, schema } }) => [database, schema]);
  return objects.map(({ kind, name, table, definition }) => ({
    kind,
    name,
    table,
    digest: definitionDigest(definition, names),
  }));
}

/** @param byName An object that has the name counts, whatever its definition. */
export function lackingAmong(
  wanted: readonly ObjectPrint[],
  found: readonly ObjectPrint[],
  byName: boolean,
) {
  const idOf = ({ kind, table }: ObjectPrint, ...parts: string[]) =>
    JSON.stringify([kind, table, ...parts]);
  const ids = new Set(
    found.flatMap((each) => [
      idOf(each, each.name),
      idOf(each, '', each.digest),
      idOf(each, each.name, each.digest),
    ]),
  );
  return wanted.filter((each) => {
    const definition = COMPARED.includes(each.kind) && !byName ? [each.digest] : [];
    const isRenamed =
      KNOWN_BY_DEFINITION.includes(each.kind) && ids.has(idOf(each, '', each.digest));
    return !isRenamed && !ids.has(idOf(each, each.name, ...definition));
  });
}

/** The old placement's objects that the new one lacks, or has otherwise. */
export function lackingObjects(old: TenantData, next: TenantData, placements: readonly Pinned[]) {
  return lackingAmong(
    printsOf(old.objects, placements),
    printsOf(next.available, placements),
    false,
  );
}

export function describeObjects(objects: readonly ObjectPrint[]): string {
  const named = objects
    .slice(0, LISTED)
    .map(
      ({ kind, name, table }) => `the ${kind} ${shown(name)}${table ? ` of ${shown(table)}` : ''}`,
    );
  return `${named.join(', ')}${objects.length > LISTED ? ` and ${objects.length - LISTED} more` : ''}`;
}

/** A name that may be from an archive, short and escaped. */
export function shown(name: unknown): string {
  return JSON.stringify(String(name).slice(0, 100));
}

export function requireEncoding(old: Encoding, next: Encoding, advice = ''): void {
  if (isSameEncoding(old, next)) return;
  throw refusal(
    `The tenant's database has the character set ${shown(old.charset)} and the collation ${shown(old.collation)}, but the new one has ${shown(next.charset)} and ${shown(next.collation)}. Let the library make a database for the tenant, or choose one that matches${advice}.`,
  );
}
