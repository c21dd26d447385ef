import { Body, Controller, Get, Post } from '@nestjs/common';
import {
  fromHeader,
  ReadOnly,
  type TenancyDataSourceOptions,
  TenantDataSources,
  TenantManager,
} from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { boot, codeOf, portOf, type Sandbox, sandbox, type TestApp } from '../support/app';
import { Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import {
  type ClusterServer,
  describeEachEngine,
  describeWith,
  type OwnedCluster,
  Relay,
  startCluster,
  waitFor,
} from '../support/servers';

@Controller()
class Items {
  constructor(private readonly db: DataSource) {}

  @Post() insert(@Body() { name }: Item) {
    return this.db.manager.insert(Item, { name });
  }
  @Get() @ReadOnly() async list() {
    return { names: await namesIn(this.db.getRepository(Item)), port: await portOf(this.db) };
  }
}

// The tests of one engine are one story, since a promotion cannot be taken back.
describeEachEngine('a failover', (engine) => {
  let cluster: OwnedCluster;
  let [first, second, third]: ClusterServer[] = [];
  let box: Sandbox;
  let id: string;
  /** The first server as a host of its own, and a name that moves. */
  let [firstHost, address]: Relay[] = [];
  /** One instance lists the hosts, and the others use the name. */
  let [listing, moving, neighbour]: TestApp[] = [];
  const apps: TestApp[] = [];

  function optionsAt(...ports: number[]): TenancyDataSourceOptions {
    const source = box.source({ isolation: 'schema', entities: [Item], synchronize: false });
    const hosts = ports.map((port) => `127.0.0.1:${port}`).join();
    const at = (url = '') => url.replace(`127.0.0.1:${first.port}`, hosts);
    return { ...source, url: at(source.url), adminUrl: at(source.adminUrl) };
  }

  async function start(source: TenancyDataSourceOptions): Promise<TestApp> {
    const options = { resolvers: [fromHeader()], authorize: 'none' as const, tenants: [{ id }] };
    const app = await boot(
      { ...options, dataSources: { default: source } },
      { controllers: [Items], listen: 'express' },
    );
    apps.push(app);
    return app;
  }

  const insert = (app: TestApp, name: string) =>
    app.as(id, () => app.db.getRepository(Item).insert({ name }));
  const servedBy = (app: TestApp) => app.as(id, () => portOf(app.db));
  const readBy = (app: TestApp) => app.as(id, () => within.readOnly(() => portOf(app.db)));
  const replicaOf = (app: TestApp) => app.app.get(TenantDataSources).stats().replicas[0];
  const stored = async (server: ClusterServer) => {
    const table = engine === 'postgres' ? `"tenant_${id}".item` : `\`tenant_${id}\`.item`;
    const rows = await server.query(`SELECT name FROM ${table}`, [], { database: box.database });
    return rows.map(({ name }) => name as string);
  };

  async function post(app: TestApp, name: string): Promise<string> {
    const headers = { 'x-tenant-id': id, 'content-type': 'application/json' };
    const response = await fetch(app.url, { method: 'POST', headers, body: `{"name":"${name}"}` });
    expect(response.status).toBe(201);
    return response.headers.get('x-consistency-token')!;
  }

  async function get(app: TestApp, token: string) {
    const headers = { 'x-tenant-id': id, 'x-consistency-token': token };
    return (await (await fetch(app.url, { headers })).json()) as { names: string[]; port: number };
  }

  /** Writes until one is acknowledged. Resolves to each write's name and outcome. */
  async function writeUntilDone(app: TestApp, prefix: string) {
    const writes: [name: string, code: string][] = [];
    await waitFor('a write', async () => {
      const name = `${prefix}-${writes.length}`;
      writes.push([name, await codeOf(() => insert(app, name))]);
      return writes.at(-1)![1] === 'no error';
    });
    return writes;
  }

  beforeAll(async () => {
    cluster = await startCluster(engine, { replicas: 2 });
    [first, second, third] = [cluster.primary, ...cluster.replicas];
    box = await sandbox(cluster);
    id = box.id('a');
    [firstHost, address] = await Promise.all([new Relay(first).start(), new Relay(first).start()]);
    const replicas = { replicas: box.replicas.slice(1), replicaCheckIntervalMs: 100 };
    const synchronize = { synchronize: true } as TenancyDataSourceOptions;
    listing = await start({
      ...optionsAt(second.port, firstHost.port),
      ...replicas,
      ...synchronize,
    });
    await cluster.waitUntilCaughtUp();
    moving = await start({ ...optionsAt(address.port), ...replicas });
    neighbour = await start({ ...optionsAt(address.port), ...replicas });
  });

  afterAll(async () => {
    await Promise.all(apps.map((app) => app.close()));
    for (const relay of [firstHost, address]) relay?.stop();
    await cluster?.stop();
  });

  it('finds the host that takes writes, also to create a database', async () => {
    await insert(listing, 'before');
    expect(await servedBy(listing)).toBe(first.port);
    const other = box.id('b');
    const dataSources = { default: { isolation: 'database' as const } };
    await listing.app.get(TenantManager).create({ id: other, dataSources });
    expect(await listing.as(other, () => listing.db.manager.count(Item))).toBe(0);
  });

  it('drops the connections that an address led to a standby', async () => {
    const app = await start(optionsAt(address.port));
    await insert(app, 'first');
    await cluster.waitUntilCaughtUp();
    address.target = second;
    address.cut();
    const reachesStandby = async () => (await servedBy(app).catch(() => 0)) === second.port;
    await waitFor('the standby', reachesStandby);
    await Promise.all(Array.from({ length: 4 }, reachesStandby));
    const refused = await insert(app, 'refused').catch((error: unknown) => error);
    expect(refused).toMatchObject({ code: 'DATA_SOURCE_UNAVAILABLE', outcomeUnknown: false });

    address.target = first;
    // No write is needed to find that out, and none fails afterwards.
    await waitFor('the primary', async () => (await servedBy(app)) === first.port);
    await Promise.all(['a', 'b', 'c', 'd'].map((name) => insert(app, name)));
    expect(await stored(first)).not.toContain('refused');
    await app.close();
  });

  it('says that no host takes writes, and stays read-only where it always was', async () => {
    const [none, standby] = [optionsAt(second.port, third.port), optionsAt(second.port)];
    const app = await start(none);
    expect(await codeOf(() => insert(app, 'x'))).toBe('DATA_SOURCE_UNAVAILABLE');
    expect(app.logs.join()).toContain(`127.0.0.1:${third.port}: It is read-only`);
    const reader = await start(standby);
    expect(await codeOf(() => insert(reader, 'x'))).toBe('READ_ONLY_VIOLATION');
    await Promise.all([app.close(), reader.close()]);
  });

  it('writes again after the primary went silent, and sends no write twice', async () => {
    for (const app of [listing, moving, neighbour]) {
      await writeUntilDone(app, `warm-${apps.indexOf(app)}`);
      await waitFor('the replica', async () => (await readBy(app)) === third.port);
    }
    await cluster.waitUntilCaughtUp();
    firstHost.frozen = true;
    address.silence();
    address.frozen = true;
    const writing = [listing, moving].map((app, index) => writeUntilDone(app, `during-${index}`));
    await second.promote();
    // The old primary goes on for a while, and its replica gets far ahead of the new one.
    const table = engine === 'postgres' ? `"tenant_${id}".item` : `\`tenant_${id}\`.item`;
    const lost = Array.from(
      { length: 30 },
      (_, n) => `INSERT INTO ${table} (name) VALUES ('lost-${n}')`,
    );
    await first.query(lost.join(';'), [], { database: box.database });
    if (engine === 'postgres')
      await first.query('CREATE TABLE filler AS SELECT generate_series(1, 50000)');
    await third.waitUntilCaughtUp();
    address.silence();
    [address.target, address.frozen] = [second, false];

    for (const writes of await Promise.all(writing)) {
      for (const [, code] of writes.slice(0, -1)) expect(code).toBe('DATA_SOURCE_UNAVAILABLE');
      const names = writes.map(([name]) => name);
      expect((await stored(second)).filter((name) => names.includes(name))).toEqual(
        names.slice(-1),
      );
    }
  });

  it('reads its own write, here and by a token elsewhere, past a replica of the old primary', async () => {
    const token = await post(moving, 'after');
    // The neighbour has been idle. Its first read may meet a silent connection, and is sent again.
    for (const app of [moving, neighbour]) {
      const { names, port } = await get(app, token);
      expect(names).toContain('after');
      expect(names).not.toContain('lost-0');
      expect(port).toBe(second.port);
    }
  });

  it('takes that replica out of the rotation, also in an instance that starts now', async () => {
    const replicas = box.replicas.slice(1);
    const late = await start({ ...optionsAt(second.port), replicas, replicaCheckIntervalMs: 100 });
    for (const app of [listing, moving, late]) {
      await waitFor('the check', () => replicaOf(app)?.detached === true);
      expect(replicaOf(app).state).toBe('down');
      expect(await readBy(app)).toBe(second.port);
    }
    expect(late.logs.join()).toContain('does not follow the current primary');
  });

  it('stays with the new primary when the old one answers again', async () => {
    firstHost.cut();
    firstHost.frozen = false;
    await Promise.all(['e', 'f', 'g', 'h'].map((name) => insert(listing, name)));
    expect(await stored(first)).not.toContain('e');
    // Only PostgreSQL shows a newcomer which of two writable servers is the later.
    if (engine === 'postgres')
      expect(await servedBy(await start(optionsAt(first.port, second.port)))).toBe(second.port);
  });

  it('reads from the replica again once it follows the new primary', async () => {
    await third.rejoin(second);
    const token = await post(moving, 'rejoined');
    await waitFor('the replica', async () => (await get(neighbour, token)).port === third.port);
    expect((await get(neighbour, token)).names).toContain('rejoined');
  });

  it('stops reading from a replica that is promoted beside the primary', async () => {
    await waitFor('the replica', async () => (await readBy(listing)) === third.port);
    await third.promote();
    await waitFor('the check', () => replicaOf(listing).detached === true);
    expect(await readBy(listing)).toBe(second.port);
  });
});

describeEachEngine('a promotion after a crash', (engine) => {
  let cluster: OwnedCluster;
  let test: TestApp;

  afterAll(async () => {
    await test?.close();
    await cluster?.stop();
  });

  it('keeps a replica that is only re-pointed, with an ordinary role', async () => {
    cluster = await startCluster(engine, { replicas: 2 });
    const [standby, replica] = cluster.replicas;
    const box = await sandbox(cluster);
    const id = box.id('a');
    const source = box.source({ isolation: 'row', entities: [Item], replicaCheckIntervalMs: 100 });
    const both = (url = '') => url.replace(/@([^/]+)/, `@$1,127.0.0.1:${standby.port}`);
    const urls = { url: both(source.url), adminUrl: both(source.adminUrl) };
    test = await boot({
      tenants: [{ id }],
      dataSources: { default: { ...source, ...urls, replicas: box.replicas.slice(1) } },
    });
    const items = test.db.getRepository(Item);
    const read = () => within.readOnly(async () => [await portOf(test.db), await namesIn(items)]);
    await test.as(id, () => items.insert({ name: 'before' }));
    await cluster.waitUntilCaughtUp();
    await waitFor('the replica', async () => (await test.as(id, read))[0] === replica.port);

    await cluster.primary.kill();
    // Reads go on while there is no primary.
    expect(await test.as(id, read)).toEqual([replica.port, ['before']]);
    await standby.promote();
    await test.as(id, async () => {
      await items.insert({ name: 'after' });
      expect(await read()).toEqual([standby.port, ['after', 'before']]);
      await waitFor('the check', () => test.logs.join().includes('does not follow'));
      await replica.follow(standby);
      await waitFor('the replica', async () => (await read())[0] === replica.port);
      expect(await read()).toEqual([replica.port, ['after', 'before']]);
    });
  });

  if (engine !== 'mysql') return;
  it('then serves from servers that have no GTIDs, and says so', async () => {
    const [primary, replica] = cluster.replicas;
    await replica.query('STOP REPLICA; RESET BINARY LOGS AND GTIDS');
    await primary.query('RESET BINARY LOGS AND GTIDS');
    const warnings = () => test.logs.filter((line) => line.includes('maxLag is not enforced'));
    await waitFor('the check', () => warnings().length === 2);
    expect(test.app.get(TenantDataSources).stats().replicas).toMatchObject([{ state: 'healthy' }]);
  });
});

describeWith('postgres', 'the first connection to a new primary', () => {
  it("puts no question of the library's inside the app's transaction", async () => {
    const cluster = await startCluster('postgres', { replicas: 1 });
    const [old, standby] = [cluster.primary, ...cluster.replicas];
    const box = await sandbox(cluster);
    const url = box.source().adminUrl!.replace(`:${old.port}`, `$&,127.0.0.1:${standby.port}`);
    const test = await boot({ dataSources: { default: { type: 'postgres', url } } });
    try {
      const write = () => codeOf(() => within.serializable(() => test.db.query('SELECT 1')));
      await write();
      await old.kill();
      await standby.promote();
      expect(await write()).toBe('no error');
    } finally {
      await test.close();
      await cluster.stop();
    }
  });
});
