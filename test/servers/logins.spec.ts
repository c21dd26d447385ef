import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import type { TenancyDataSourceOptions } from 'nestjs-typeorm-tenancy';
import { boot, codeOf, ISOLATIONS, portOf, sandbox, type TestApp } from '../support/app';
import { Item } from '../support/item';
import { within } from '../support/scopes';
import { describeEachEngine, describeWith, sharedCluster, waitFor } from '../support/servers';

let test: TestApp | undefined;
afterEach(() => test?.close());

describeEachEngine('a login that the server refuses', (engine) => {
  it.each([undefined, ...ISOLATIONS])('stops a boot that should migrate: %s', async (isolation) => {
    const box = await sandbox(sharedCluster(engine));
    const source = box.source({
      isolation,
      entities: [Item],
      synchronize: false,
      migrationsRun: true,
    });
    const adminUrl = source.adminUrl!.replace('://', '://misspelt');
    const booting = boot({
      tenants: [{ id: box.id('a') }],
      dataSources: { default: { ...source, adminUrl } },
    });
    await expect(booting).rejects.toThrow(/cannot log in/);
  });

  it("does not, if it is one tenant's own", async () => {
    const box = await sandbox(sharedCluster(engine));
    const [a, b] = [box.id('a'), box.id('b')];
    const source = box.source({ isolation: 'database', entities: [Item] });
    const own = { default: { adminUrl: source.adminUrl!.replace('://', '://misspelt') } };
    const { as, db } = (test = await boot({
      tenants: [{ id: a }, { id: b, dataSources: own }],
      dataSources: { default: source },
    }));
    expect(await as(a, () => db.manager.count(Item))).toBe(0);
    expect(await codeOf(() => as(b, () => db.manager.count(Item)))).toBe('DATA_SOURCE_UNAVAILABLE');
  });
});

describeWith('postgres', 'a password function', () => {
  it("serves a replica's and a tenant's URL that repeat the user, and no other user's", async () => {
    const cluster = sharedCluster('postgres');
    const box = await sandbox(cluster);
    const [a, b, c] = ['a', 'b', 'c'].map(box.id);
    const stranger = await cluster.createRole('stranger');
    const bare = (url = '') => url.replace(/:\w+@/, '@');
    const source = box.source({ isolation: 'database', entities: [Item] });
    const password = () => Promise.resolve(box.role.password);
    const ownUrl = (id: string, role: object) => ({
      default: {
        url: bare(cluster.primary.url({ database: `own_${id}`, ...role })),
        adminUrl: source.adminUrl,
      },
    });
    const replicas = box.replicas.map(({ url }) => ({ url: bare(url) }));
    const { as, db, logs } = (test = await boot({
      tenants: [
        { id: a },
        { id: b, dataSources: ownUrl(b, box.role) },
        { id: c, dataSources: ownUrl(c, stranger) },
      ],
      dataSources: {
        default: {
          ...source,
          url: bare(source.url),
          password,
          replicas,
        } as TenancyDataSourceOptions,
      },
    }));
    const read = () => as(a, () => within.readOnly(() => portOf(db)));
    await waitFor('the replica', async () => (await read()) === cluster.replica.port);
    expect(await as(b, () => db.manager.count(Item))).toBe(0);
    expect(await codeOf(() => as(c, () => db.manager.count(Item)))).toBe('DATA_SOURCE_UNAVAILABLE');
    expect(logs.join()).toContain('password must be a string');
  });
});

describeWith('mariadb', 'a proxy that greets as MySQL 8', () => {
  it.each(ISOLATIONS)('leads to MariaDB under %s isolation', async (isolation) => {
    const cluster = sharedCluster('mariadb');
    const proxy = createServer((client) => {
      const server = connect(cluster.primary.port, '127.0.0.1');
      server.once('data', (greeting: Buffer) => {
        const version = Buffer.from('8.0.36'.padEnd(greeting.indexOf(0, 5) - 5, '-'));
        client.write(
          Buffer.concat([greeting.subarray(0, 5), version, greeting.subarray(5 + version.length)]),
        );
        server.pipe(client);
      });
      client.pipe(server);
      for (const socket of [client, server]) socket.setNoDelay().on('error', () => undefined);
    }).unref();
    await once(proxy.listen(0, '127.0.0.1'), 'listening');
    const via = (url = '') =>
      url.replace(`:${cluster.primary.port}`, `:${(proxy.address() as AddressInfo).port}`);
    const box = await sandbox(cluster);
    const id = box.id('a');
    const source = box.source({
      isolation,
      entities: [Item],
      statementTimeoutMs: 60_000,
      replicas: box.replicas,
    });
    const { as, db } = (test = await boot({
      tenants: [{ id }],
      dataSources: { default: { ...source, url: via(source.url), adminUrl: via(source.adminUrl) } },
    }));
    await as(id, async () => {
      await db.manager.save(Item, { name: 'a' });
      expect(await within.primary(() => within.readOnly(() => db.manager.count(Item)))).toBe(1);
      await waitFor(
        'the replica',
        async () => (await within.readOnly(() => portOf(db))) === cluster.replica.port,
      );
    });
    proxy.close();
  });
});
