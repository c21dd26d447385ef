import { createHash } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { gunzipSync, gzipSync } from 'node:zlib';
import { migration } from '../provisioning/schema';
import { ISOLATIONS } from '../support/app';
import { waitFor } from '../support/servers';
import { CreateShop1700000000001 } from './shop';
import { startTraffic } from './traffic';
import {
  casesFor,
  describeMoves,
  type Isolation,
  messageOf,
  newShop,
  type Shop,
  to,
} from './world';

const linesOf = (archive: Buffer) => gunzipSync(archive).toString().trimEnd().split('\n');
const exported = async ({ app }: Shop, id: string) => buffer(await app.transfer.export(id));

/** An archive with its text changed, and a checksum that fits again. */
function forged(archive: Buffer, change: (text: string) => string): Buffer {
  const text = change(`${linesOf(archive).slice(0, -1).join('\n')}\n`);
  return gzipSync(
    `${text}${JSON.stringify({ sha256: createHash('sha256').update(text).digest('hex') })}\n`,
  );
}

describeMoves('An archive', (engine) => {
  it.each(casesFor(engine, ISOLATIONS))(
    'of a %s tenant holds only its rows, and restores it in every isolation',
    async (from) => {
      const shop = await newShop(engine);
      const { a, b, app } = shop;
      await shop.create(a, from, 700);
      const { boss: othersKey } = await shop.create(b, 'row', 1);
      await app.manager.update(a, { settings: { apiKey: 'a-secret-setting' } });
      const [rows, neighbour, machinery] = [
        await shop.dump(a, from),
        await shop.dump(b, 'row'),
        await shop.machinery(b, 'row'),
      ];

      const archive = await exported(shop, a);

      const text = gunzipSync(archive).toString();
      for (const other of [
        b,
        othersKey,
        'a-secret-setting',
        shop.role.password,
        shop.admin.password,
      ])
        expect(text).not.toContain(other);
      expect(JSON.parse(linesOf(archive)[0]!)).toMatchObject({
        version: 1,
        tenant: a,
        dataSources: [{ name: 'default', migrations: ['CreateShop1700000000001'] }],
      });
      await shop.inside(
        a,
        from,
        `DELETE FROM $.audit WHERE tenant = '${a}'; DELETE FROM $.remark WHERE item = 700`,
      );
      await app.manager.remove(a, { drop: true });
      for (const isolation of ISOLATIONS) {
        const id = `${a}_${isolation}`;
        expect(
          await app.transfer.import(Readable.from([archive]), { id, dataSources: to(isolation) }),
        ).toMatchObject({ id, status: 'active' });
        expect(await shop.dump(id, isolation)).toEqual(rows);
        await app.sql(
          id,
          "INSERT INTO item (token, account) SELECT 'next', id FROM account WHERE name = 'boss'",
        );
        expect(
          (await app.sql(id, "SELECT id FROM item WHERE token = 'next'"))[0].id,
        ).toBeGreaterThan(701);
        expect(await shop.machinery(id, isolation)).toEqual(machinery);
      }
      expect(await shop.dump(b, 'row')).toEqual(neighbour);
    },
  );

  it('is one snapshot of a tenant that is being written to', async () => {
    const shop = await newShop(engine);
    const { a, b, app } = shop;
    await shop.create(a, 'row', 1);
    const traffic = await startTraffic(shop, a, [app]);
    const archive = await app.transfer.export(a);
    await traffic.stop();
    await app.transfer.import(archive, { id: b, dataSources: to('schema') });
    const [{ count }] = await app.sql(
      b,
      "SELECT count(*) AS count FROM audit WHERE token LIKE 't-%' AND token NOT IN (SELECT token FROM item)",
    );
    const [{ sum }] = await app.sql(b, 'SELECT sum(balance) AS sum FROM account');
    // Each transaction adds 1 and a line. Only such an item is deleted, and its audit stays.
    expect(Number(sum)).toBe((await app.sql(b, 'SELECT * FROM line')).length - 2 + Number(count));
    expect(Number(sum)).toBeGreaterThan(0);
    expect((await shop.dump(b, 'schema')).audit!.length).toBeLessThan(
      (await shop.dump(a, 'row')).audit!.length,
    );
  });

  it.each(casesFor(engine, ['row', 'database'] as const))(
    'that is cut, altered or too large leaves nothing behind in the isolation %s',
    async (isolation: Isolation) => {
      const shop = await newShop(engine);
      const { a, b, app } = shop;
      const { boss } = await shop.create(a, 'schema', 700);
      const { boss: othersKey } = await shop.create(b, 'row', 1);
      const good = await exported(shop, a);
      const id = `${a}_copy`;
      const [neighbour, machinery] = [await shop.dump(b, 'row'), await shop.machinery(b, 'row')];
      const edited = (from: string | RegExp, text: string) =>
        forged(good, (all) => all.replace(from, text));
      const flipped = Buffer.from(good);
      flipped[good.length - 6]! ^= 1;
      const cases: [Buffer, RegExp, object?][] = [
        [Buffer.alloc(0), /is cut short/],
        [Buffer.from('plain text'), /not a gzip file/],
        [gzipSync('{"other":1}\n'), /not made by "tenancy export"/],
        [good.subarray(0, good.length - 30), /is cut short/],
        [gzipSync(`${linesOf(good).slice(0, -1).join('\n')}\n`), /is cut short/],
        [flipped, /was altered/],
        [gzipSync(gunzipSync(good).toString().replace('clerk', 'clark')), /checksum is wrong/],
        [Buffer.concat([good, good]), /goes on after its last line/],
        [good, /more than 500 bytes/, { maxBytes: 500 }],
        [gzipSync(Buffer.alloc(70_000_000, 'x')), /a line of more than/],
        [edited('"version":1', '"version":2'), /the version 2/],
        [edited('CreateShop1700000000001', 'Other1700000000002'), /other migrations/],
        [
          edited('"name":"tag"', '"name":"tag; DROP TABLE item"'),
          /has the table "tag; DROP TABLE item"/,
        ],
        [edited('"name":"tag"', '"name":"migrations"'), /has the table "migrations"/],
        [edited('"balance"', '"balance) --"'), /"account" has other columns/],
        [
          edited('"boss","0"', '"boss","0); DROP TABLE item; --"'),
          /does not fit the table "account"/,
        ],
        [
          edited(`["${boss}","new-${a}"]`, `["${othersKey}","new-${a}"]`),
          /rows of the table "account_tag"|does not fit/,
        ],
        [
          edited(`["first-${a}","700"]`, `["first-${a}","1"]`),
          /rows of the table "remark"|does not fit/,
        ],
      ];
      for (const [archive, message, options] of cases) {
        const importing = app.transfer.import(
          Readable.from([archive]),
          { id, dataSources: to(isolation) },
          options,
        );
        expect(await messageOf(importing)).toMatch(
          new RegExp(`^TENANT_INVALID.*(${message.source})`),
        );
        expect([await app.manager.get(id), await shop.has(id, 'database')]).toEqual([
          undefined,
          false,
        ]);
      }
      expect(Object.values(await shop.dump(id, 'row')).flat()).toEqual([]);
      expect([await shop.dump(b, 'row'), await shop.machinery(b, 'row')]).toEqual([
        neighbour,
        machinery,
      ]);
      await app.transfer.import(Readable.from([good]), { id, dataSources: to(isolation) });
    },
  );

  it('is refused for a taken id, for keys of another row tenant, also by a release with more migrations', async () => {
    const shop = await newShop(engine);
    const { a, b, app } = shop;
    await shop.create(a, 'row', 1);
    const [archive, rows] = [await exported(shop, a), await shop.dump(a, 'row')];
    const importAs = (id: string, into = app) =>
      messageOf(into.transfer.import(Readable.from([archive]), { id }));
    expect(await importAs(a)).toMatch(/^TENANT_EXISTS.*exists already/);
    expect(await importAs(b)).toMatch(/^TENANT_EXISTS.*unique key of the table "\w+"/);
    expect(await shop.dump(a, 'row')).toEqual(rows);
    const next = await shop.instance({
      migrations: [CreateShop1700000000001, migration(9, () => Promise.resolve())],
    });
    expect(await importAs(b, next)).toMatch(/^TENANT_EXISTS.*unique key of the table "\w+"/);
    expect(await next.manager.get(b)).toBeUndefined();
  });

  it('gives its snapshot up when its stream is destroyed', async () => {
    const shop = await newShop(engine);
    await shop.create(shop.a, 'schema', 1);
    await shop.inside(
      shop.a,
      'schema',
      `INSERT INTO $.tag SELECT md5(concat(a.id, b.id, c.id, d.id)), 'x' FROM ${['a', 'b', 'c', 'd'].map((name) => `(${Array.from({ length: 14 }, (_, n) => `SELECT '${n}-' AS id`).join(' UNION ')}) ${name}`).join(', ')}`,
    );
    const open = async () =>
      (
        await shop.sql(
          shop.isPostgres
            ? `SELECT FROM pg_stat_activity WHERE usename = '${shop.admin.user}' AND xact_start IS NOT NULL`
            : 'SELECT 1 FROM information_schema.innodb_trx',
        )
      ).length;
    const archive = await shop.app.transfer.export(shop.a);
    expect(await open()).toBeGreaterThan(0);
    archive.destroy();
    await waitFor('the snapshot to end', async () =>
      sleep(150).then(async () => (await open()) === 0),
    );
  });
});
