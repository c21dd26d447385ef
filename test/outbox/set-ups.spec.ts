import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { TenantMigrator } from 'nestjs-typeorm-tenancy';
import { Outbox, TenancyOutboxModule } from 'nestjs-typeorm-tenancy/outbox';
import { findPostgres } from '../../scripts/servers/find-postgres';
import { hosted } from '../managed/hosted';
import { boot, codeOf } from '../support/app';
import { describeWith, Relay, startPgBouncer, waitFor } from '../support/servers';
import { describeMoves as describeEachEngine, trustCreators } from '../transfer/world';
import { newWorld, oneOfEach, upTo } from './world';

describeEachEngine('An idle outbox', (engine) => {
  it('sends the same statements for 1,000 schema and row tenants as for 10, and leaves no database tenant connected', async () => {
    const world = await newWorld(engine);
    const relay = await new Relay(world.cluster.primary).start();
    const url = world.source.url.replace(/:\d+\//, `:${relay.port}/`);
    await (await world.instance()).close();
    /** The round trips from the start until a message that no commit announced has been handled. */
    async function roundTripsWith(count: number): Promise<number> {
      const tenants = upTo(count).map((n) => ({
        id: `t${n}`,
        dataSources: { default: { isolation: n % 2 ? ('row' as const) : ('schema' as const) } },
      }));
      const given = { tenancy: { tenants }, source: { migrationsRun: false } };
      const sender = await world.instance({ ...given, topics: [] });
      await sender.add('t1', 'waits');
      await sender.close();
      const app = await world.instance({
        ...given,
        source: { ...given.source, url },
        outbox: { pollIntervalMs: 3_600_000 },
        configure: () => void (relay.requests = 0),
      });
      await waitFor('the message', () => app.seen.length === 1);
      await app.close();
      return relay.requests;
    }
    expect(await roundTripsWith(1_000)).toBeLessThan((await roundTripsWith(10)) + 20);

    const pool = { idleTimeoutMs: 0 };
    const sender = await world.instance({ topics: [] });
    const id = await sender.create('database');
    const app = await world.instance({ source: { pool }, outbox: { pollIntervalMs: 50 } });
    const idle = await world.instance({ topics: [], outbox: { pollIntervalMs: 50 } });
    await sender.add(id, 'once');
    await sender.close();
    await waitFor('the message', () => app.seen.length === 1);
    for (const each of [app, idle]) {
      const ofTenant = () =>
        each.dataSources
          .stats()
          .pools.filter(({ database }) => database === `tenant_${id.toLowerCase()}`);
      await waitFor('a poll', () => ofTenant().length > 0);
      await waitFor('no connection', () => ofTenant().every(({ open }) => open === 0), 10_000);
    }
    relay.stop();
  });
});

describeWith('postgres', 'The outbox on PostgreSQL', () => {
  it('tells an instance that has a handler at once, in each isolation', async () => {
    const world = await newWorld('postgres');
    const outbox = { pollIntervalMs: 3_600_000 };
    const sender = await world.instance({ topics: [], outbox });
    const tenants = await oneOfEach(sender);
    const worker = await world.instance({ outbox });
    const listening = "SELECT FROM pg_stat_activity WHERE query = 'LISTEN tenancy_outbox'";
    await waitFor('the listener', async () => (await world.sql(listening)).length > 0);
    for (const id of [...tenants, ...tenants]) {
      await sender.add(id, 'hello');
      await sender.drained();
    }
    expect(worker.seen).toHaveLength(6);
  });

  it('hides messages from a role that owns the tables, with a pool of one', async () => {
    const world = await newWorld('postgres');
    const source = { url: world.source.adminUrl, adminUrl: undefined, poolSize: 1 };
    const app = await world.instance({ source });
    const [a, b] = [await app.create('row'), await app.create('schema')];
    await app.addMany(a, 3, undefined, 'kept');
    await app.addMany(b, 3);
    await app.drained(b);
    expect(await app.as(b, () => app.db.query('TABLE tenancy_outbox.messages'))).toEqual([]);
    expect(await app.stored(a)).toHaveLength(3);
  });

  it('empties with dropSchema, and makes no table in a data source that it does not use', async () => {
    const world = await newWorld('postgres');
    const given = {
      tenancy: { tenants: [{ id: 'a' }] },
      outbox: { dataSources: ['default', 'typo'] },
    };
    const first = await world.instance({ ...given, topics: [] });
    await first.add('a', 'old');
    const books = () => first.dataSources.use('books', () => first.outbox.add('note', 1));
    await expect(books()).rejects.toThrow('Add it to dataSources');
    expect(first.logs.join()).toContain(
      'dataSources names "typo", which gets none. No data source has',
    );
    const schema = "SELECT FROM pg_namespace WHERE nspname = 'tenancy_outbox'";
    expect(await first.dataSources.use('books', () => first.db.query(schema))).toEqual([]);
    await first.close();
    const second = await world.instance({ ...given, topics: [], source: { dropSchema: true } });
    expect(await second.stored()).toEqual([]);
  });
});

describeWith(['postgres', 'pgbouncer'], 'The outbox behind PgBouncer', () => {
  it("delivers in order, and passes the relay's rights to no tenant", async () => {
    const world = await newWorld('postgres');
    const pooler = await startPgBouncer(world.cluster.primary, { poolSize: 1 });
    const app = await world.instance({
      source: { url: pooler.url({ database: world.database, ...world.app }) },
    });
    const id = await app.create('row');
    await app.add(id, 'kept', undefined, 'kept');
    await app.addMany(id, 20, () => 'k');
    while (app.seen.length < 20)
      expect(await app.as(id, () => app.db.query('TABLE tenancy_outbox.messages'))).toEqual([]);
    expect(app.payloadsOf(id)).toEqual(upTo(20));
    await app.close();
    await pooler.remove();
  });
});

describeWith(['postgres', 'pgDump', 'mariadb'], 'A restored outbox', () => {
  const tool = (name: string) => join(findPostgres()!.folder, 'bin', name);
  const copies = {
    postgres(from: string, to: string) {
      const env = { ...process.env, PGOPTIONS: '-c tenancy.admin=on' };
      const input = execFileSync(tool('pg_dump'), ['--enable-row-security', '-Fc', from], { env });
      execFileSync(tool('pg_restore'), ['--no-owner', '--no-acl', '-1', '-d', to], { input });
    },
    mariadb(from: string, to: string) {
      const argsOf = ({ port, username, password, pathname }: URL) => [
        '-h127.0.0.1',
        `-P${port}`,
        `-u${username}`,
        `-p${password}`,
        pathname.slice(1),
      ];
      const dump = execFileSync('mariadb-dump', ['--single-transaction', ...argsOf(new URL(from))]);
      const input = dump.toString().replace(/DEFINER=`[^`]*`@`[^`]*`/g, '');
      execFileSync('mariadb', argsOf(new URL(to)), { input });
    },
  };

  it.each(['postgres', 'mariadb'] as const)(
    'delivers under another name and other roles, on %s',
    async (engine) => {
      const world = await newWorld(engine);
      const [tenancy, isolation] = [{ tenants: [{ id: world.a }] }, 'schema' as const];
      const before = await world.instance({ tenancy, source: { isolation }, topics: [] });
      await before.add(world.a, 'backed up');
      await before.close();
      const other = await hosted(world.cluster);
      copies[engine](world.source.adminUrl, other.source.adminUrl);
      const after = await world.instance({
        tenancy,
        source: { ...other.source, isolation } as never,
      });
      await after.app.get(TenantMigrator).run();
      await after.add(world.a, 'new');
      await after.drained();
      expect(after.payloadsOf(world.a).sort()).toEqual(['backed up', 'new']);
      await trustCreators(world.cluster, false);
    },
  );
});

describeWith('sqlite', 'The outbox on SQLite', () => {
  it('says at boot, and at each add, that it needs another engine', async () => {
    const test = await boot(
      { dataSources: { default: { type: 'better-sqlite3', database: ':memory:' } } },
      { imports: [TenancyOutboxModule.forRoot()] },
    );
    expect(test.logs.join()).toContain('TenancyOutboxModule has no effect');
    expect(await codeOf(() => test.app.get(Outbox).add('note', 1))).toBe('OPTIONS_INVALID');
    await test.close();
  });
});
