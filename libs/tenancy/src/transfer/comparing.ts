// Compares whole tables of two placements, by checksums that each server makes of what it stores.
import { keptName } from '../engines/library-objects';
import { nameOf, type Table } from '../engines/transfer/tables';
import { TenancyError } from '../errors';
import { readTenantData, strayIn } from '../provisioning/tenant-data';
import { isShared, type Route } from './route';

export function requireSame(table: Table, old: string | undefined, copy: string | undefined): void {
  if (old === copy) return;
  throw new TenancyError(
    'DATA_SOURCE_UNAVAILABLE',
    `The copy of the table "${nameOf(table)}" has ${copy}, but the tenant has ${old}. The tenant stays where it is. Check that nothing else writes to the new placement, and that nothing turns triggers off in the old one.`,
  );
}

/** The checksum of each leg's table in the new placement, in the transaction that is open there. */
export function checksumsOfCopy({ target, legs }: Route): Promise<string[]> {
  return target.reader.checksums(legs.map(({ to }) => ({ table: to })));
}

/** Throws unless the copy equals the old placement in its open transaction. Resolves to the checksums. */
export async function compare(route: Route): Promise<string[]> {
  const { source, target, legs } = route;
  // Citus's workers get a connection's settings only in a transaction.
  await target.snapshot([]);
  const [old, copy] = await Promise.all([
    source.reader.checksums(legs.map(({ from }) => ({ table: from }))),
    checksumsOfCopy(route),
  ]);
  await target.commit();
  for (const [index, { to }] of legs.entries()) requireSame(to, old[index], copy[index]);
  return copy;
}

/**
 * The names of what the old placement has behind its closed fence, and the copy had not at the switch.
 * @param copy The copy's checksums at the switch.
 */
export async function differencesAfterSwitch(
  route: Route,
  copy: readonly string[],
): Promise<string[]> {
  const { source, legs, common, old } = route;
  const kept = (table: Table) =>
    isShared(source) ? table : { ...table, name: keptName(table.name) };
  const sums = await source.reader.checksums(legs.map(({ from }) => ({ table: kept(from) })));
  const known = new Set([...legs, ...common].map(({ from }) => nameOf(kept(from))));
  const { own, sequences } = await readTenantData(source);
  const stray = await strayIn(source, own);
  return [
    ...legs.filter((_, index) => sums[index] !== copy[index]).map(({ from }) => nameOf(from)),
    ...(await source.reader.filled(own.filter((table) => !known.has(nameOf(table))))).map(nameOf),
    ...(stray ? [nameOf(stray)] : []),
    ...(sequences.length > old.sequences.length ? ['a new sequence'] : []),
  ];
}
