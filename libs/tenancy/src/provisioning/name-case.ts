// Keeps tenants apart on a server that takes a database's name in any case, as MySQL may. There,
// `Shop` and `shop` are one database, though their placements have different ids.

import { LRUCache } from 'lru-cache';
import { TenancyError } from '../errors';
import { placementId } from '../placement/placements';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { sqlAs } from './roles';

const known = new WeakMap<NamedDataSource, LRUCache<string, boolean>>();

const hasCapitals = (name: string) => name !== name.toLowerCase();

function idInLowerCase({ placement }: Pinned, database: string): string {
  return placementId(placement.primary, { database: database.toLowerCase() });
}

/** Whether the placement's server ignores case. A replica answers while the primary is down. */
async function ignoresCase(pinned: Pinned): Promise<boolean> {
  const { source, placement } = pinned;
  const { primary, replicas } = placement;
  const servers = known.get(source) ?? new LRUCache({ max: 1_000 });
  known.set(source, servers);
  let failure: unknown;
  for (const endpoint of [primary, ...replicas.map((replica) => replica.endpoint)]) {
    try {
      const answer =
        servers.get(primary.server) ??
        (await source.engine.administration.ignoresCase?.(sqlAs(pinned, endpoint))) === true;
      servers.set(primary.server, answer);
      return answer;
    } catch (error) {
      failure ??= error;
    }
  }
  throw failure;
}

/**
 * Throws if a tenant's database is another tenant's, or the data source's, in another case. It asks
 * the server only if one of the names has a capital.
 */
export async function refuseRespelling(pinned: Pinned): Promise<void> {
  const { source, placement, snapshot } = pinned;
  const { administration, rowSecurity } = source.engine;
  if (!snapshot || !administration.ignoresCase) return;
  const { database = '' } = placement;
  const { sourcePlacement } = source.placements;
  const namesake = [
    sourcePlacement.database,
    rowSecurity?.reservedDatabase?.(sourcePlacement),
  ].find(
    (name) =>
      placement.primary.server === sourcePlacement.primary.server &&
      name !== database &&
      name?.toLowerCase() === database.toLowerCase(),
  );
  const isOwnAndMixed = placement.id !== sourcePlacement.id && hasCapitals(database);
  if (!(namesake || isOwnAndMixed) || !(await ignoresCase(pinned))) return;
  if (namesake) {
    throw new TenancyError(
      'TENANT_INVALID',
      `The tenant "${snapshot.tenant.id}" has the database "${database}", which on its server is "${namesake}" of the data source "${source.name}". Spell the two alike, or choose another name.`,
    );
  }
  // The name in lower case is recorded beside the placement, and goes when the tenant does.
  const id = idInLowerCase(pinned, database);
  source.shared.owners.assign(`${source.name} (in any case)`, snapshot.key, { ...placement, id });
}

/** The id of the tenant that has a database beside this placement, however its name is spelt. */
export async function tenantInAnyCase(pinned: Pinned, name: string): Promise<string | undefined> {
  const { source, placement } = pinned;
  const lower = name.toLowerCase();
  const prefix = source.placements.defaultName('');
  const spelt = lower.startsWith(prefix.toLowerCase())
    ? prefix + lower.slice(prefix.length)
    : lower;
  return (
    (await source.tenantAt(placement, name)) ??
    (await source.tenantAt(placement, spelt)) ??
    source.shared.owners.ownerOf(idInLowerCase(pinned, name))
  );
}
