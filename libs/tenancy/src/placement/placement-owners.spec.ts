import { engineFor } from '../engines/engine-for';
import type { TenantPlacement } from '../tenants/tenant';
import { snapshotOf } from '../tenants/tenant-snapshot';
import { PlacementOwners } from './placement-owners';
import { Placements } from './placements';

const options = { type: 'postgres', url: 'postgres://db.test/shop', isolation: 'schema' } as const;
const placements = new Placements('default', options, engineFor('postgres'));
const TAKEN = /^TENANT_EXISTS/;

describe('the owners of placements', () => {
  let owners: PlacementOwners;
  beforeEach(() => void (owners = new PlacementOwners()));

  const placed = (id: string, stated: TenantPlacement) =>
    placements.of(snapshotOf({ id, dataSources: { default: stated } }));
  const assign = (id: string, stated: TenantPlacement, source = 'default') =>
    owners.assign(source, id, placed(id, stated));

  it.each<[TenantPlacement, TenantPlacement]>([
    [{ schema: 'one' }, { schema: 'one' }],
    [{ isolation: 'row' }, { schema: 'public' }],
    [{ isolation: 'database', database: 'big' }, { database: 'big' }],
    [{ isolation: 'database', database: 'shop' }, { isolation: 'row' }],
  ])('refuse two tenants at %j and %j, in either order and any data source', (a, b) => {
    for (const [first, second] of [
      [a, b],
      [b, a],
    ] as const) {
      owners = new PlacementOwners();
      assign('acme', first);
      expect(() => assign('globex', second)).toThrow(TAKEN);
      expect(() => assign('globex', second, 'billing')).toThrow(TAKEN);
    }
  });

  it('let row tenants share their tables, beside schema tenants', () => {
    assign('acme', { isolation: 'row' });
    assign('initech', {});
    expect(() => assign('globex', { isolation: 'row' })).not.toThrow();
  });

  it('let one tenant have one placement in two data sources', () => {
    assign('acme', { schema: 'one' });
    expect(() => assign('acme', { schema: 'one' }, 'billing')).not.toThrow();
  });

  it('free the placement that a tenant has left, but not while another data source uses it', () => {
    assign('acme', { schema: 'one' });
    assign('acme', { schema: 'one' }, 'billing');
    assign('acme', { schema: 'two' });
    expect(() => assign('globex', { schema: 'one' })).toThrow(TAKEN);
    assign('acme', { schema: 'two' }, 'billing');
    expect(() => assign('globex', { schema: 'one' })).not.toThrow();
  });

  it('free all that a removed tenant had', () => {
    assign('acme', { isolation: 'database', database: 'big' });
    owners.release('acme');
    expect(() => assign('globex', { database: 'big' })).not.toThrow();
  });

  it('record nothing for a check', () => {
    owners.check('default', 'acme', placed('acme', { schema: 'one' }));
    expect(() => assign('globex', { schema: 'one' })).not.toThrow();
  });

  it('keep tenants out of a reserved placement, except row tenants', () => {
    owners.reserve(placements.sourcePlacement.id);
    expect(() => assign('acme', { schema: 'public' })).toThrow(TAKEN);
    expect(() => assign('acme', { isolation: 'row' })).not.toThrow();
  });
});
