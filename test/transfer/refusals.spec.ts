import { TenantTransfer } from 'nestjs-typeorm-tenancy';
import { migration } from '../provisioning/schema';
import { start } from '../provisioning/world';
import { CreateShop1700000000001 } from './shop';
import { describeMoves, type Isolation, messageOf, newShop, PATIENT, type Shop, to } from './world';

/** Expects a refusal, from a dry run too, and that the tenant is as it was. */
async function expectRefusal(
  shop: Shop,
  from: Isolation,
  next: object,
  message: RegExp,
  { app = shop.app, dryRun = true } = {},
) {
  const { a } = shop;
  const state = async () => [
    await shop.dump(a, from),
    await shop.machinery(a, from),
    await shop.entries(a),
  ];
  const before = await state();
  for (const options of dryRun ? [{ dryRun }, {}] : [{}])
    expect(await messageOf(app.transfer.move(a, next as never, options))).toMatch(message);
  expect(await state()).toEqual(before);
  await app.sql(a, 'UPDATE account SET balance = 0');
}

describeMoves('A move that cannot work', (engine) => {
  it('is refused for keys that another row tenant has', async () => {
    const shop = await newShop(engine);
    await shop.create(shop.a, 'schema', 1);
    await shop.create(shop.b, 'row', 2);
    await expectRefusal(
      shop,
      'schema',
      to('row'),
      /^TENANT_EXISTS.*the table "item" \(id\) would collide/,
    );
  });

  it('is refused for a placement that is not empty, or that is another tenant’s', async () => {
    const shop = await newShop(engine);
    const { a, b, app } = shop;
    await shop.create(a, 'row', 1);
    await shop.create(b, 'database', 10);
    const taken = { default: { isolation: 'database', database: `tenant_${b.toLowerCase()}` } };
    await expectRefusal(shop, 'row', taken, /^TENANT_EXISTS.*with another tenant/);
    await app.manager.remove(b);
    await expectRefusal(shop, 'row', taken, /^TENANT_EXISTS.*is not empty/);
    expect((await shop.dump(b, 'database')).item).toHaveLength(2);

    await app.transfer.move(a, to('schema'), PATIENT);
    await expectRefusal(
      shop,
      'schema',
      to('row'),
      /^TENANT_EXISTS.*the table "\w+" has rows.*clean-up \w+ --drop-old/,
    );
  });

  it('is refused for pending migrations, and by a release that is behind', async () => {
    const shop = await newShop(engine);
    await shop.create(shop.a, 'schema', 1);
    const Next = migration(9, (runner) => runner.query('ALTER TABLE tag ADD colour int'));
    const next = await shop.instance({
      migrations: [CreateShop1700000000001, Next],
      migrationsRun: false,
    });
    await expectRefusal(shop, 'schema', to('row'), /pending migrations.*tenancy migrate/, {
      app: next,
    });
    await next.migrator.run();
    await expectRefusal(shop, 'schema', to('row'), /a migration that this release lacks/);
  });

  it('is refused for shared rows that the new placement lacks, and leaves no database', async () => {
    const shop = await newShop(engine);
    await shop.create(shop.a, 'row', 1);
    await shop.inside(
      shop.a,
      'row',
      "INSERT INTO country VALUES ('SE'); UPDATE item SET country = 'SE'",
    );
    await expectRefusal(
      shop,
      'row',
      to('database'),
      /"item" refers to a shared row that "country" lacks/,
      { dryRun: false },
    );
    expect(await shop.has(shop.a, 'database')).toBe(false);
  });

  it('is refused for a table that the new placement lacks, or would show to all row tenants', async () => {
    const shop = await newShop(engine);
    const { a, b } = shop;
    await shop.create(a, 'database', 1);
    await shop.create(b, 'row', 10);
    await shop.inside(a, 'database', "INSERT INTO country VALUES ('SE')");
    await expectRefusal(shop, 'database', to('row'), /"country" has no tenant column/);
    const byHand = { database: `tenant_${a.toLowerCase()}`, ...shop.admin };
    await shop.cluster.primary.query('CREATE TABLE scribble (id int)', [], byHand);
    await expectRefusal(shop, 'database', to('row'), /has no table "scribble"/);
  });

  it('is refused for wrong arguments, and for a store that cannot be written', async () => {
    const shop = await newShop(engine);
    const { a, app } = shop;
    await shop.create(a, 'row', 1);
    await expectRefusal(shop, 'row', {}, /names no data source/);
    await expectRefusal(
      shop,
      'row',
      { default: { isolation: 'table' } },
      /dataSources.default.isolation must be/,
    );
    await expectRefusal(shop, 'row', { registry: {} }, /a source that all share/);
    const wrongLogin = {
      default: { isolation: 'schema', username: 'nobody', password: 'not-to-be-shown' },
    };
    await expectRefusal(shop, 'row', wrongLogin, /^DATA_SOURCE_UNAVAILABLE(?!.*not-to-be-shown)/);
    expect(await messageOf(app.transfer.move(a, to('schema'), { dryrun: true } as never))).toMatch(
      /did you mean "dryRun"/,
    );
    expect(await messageOf(app.transfer.move('nobody', to('schema')))).toMatch(/^TENANT_UNKNOWN/);

    const record = { id: a };
    const tenants = { get: () => Promise.resolve(record), list: () => Promise.resolve([record]) };
    const fixed = await start({ ...shop.options(), tenants });
    expect(await messageOf(fixed.app.get(TenantTransfer).move(a, to('schema')))).toMatch(
      /store is read-only/,
    );
    expect(await shop.has(a, 'schema')).toBe(false);
  });
});
