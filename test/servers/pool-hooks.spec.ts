import type { TenancyDataSourceOptions } from 'nestjs-typeorm-tenancy';
import { Client } from 'pg';
import { boot, codeOf, sandbox, type TestApp } from '../support/app';
import { Item } from '../support/item';
import { describeWith, sharedCluster, waitFor } from '../support/servers';

describeWith('postgres', "pg's pool options", () => {
  let test: TestApp;
  let [a, b] = ['', ''];

  async function start(extra: object, options: TenancyDataSourceOptions = {}) {
    const box = await sandbox(sharedCluster('postgres'));
    [a, b] = [box.id('a'), box.id('b')];
    const source = box.source({
      isolation: 'schema',
      entities: [Item],
      poolSize: 1,
      extra,
      ...options,
    });
    test = await boot({ tenants: [{ id: a }, { id: b }], dataSources: { default: source } });
    expect(test.logs.join()).not.toContain('has no effect');
  }

  const value = (id: string, sql: string) =>
    test.as(id, async () => (await test.db.query(`SELECT ${sql} AS value`))[0].value);
  const backend = () => value(a, 'pg_backend_pid()');

  afterEach(() => test?.close());

  it('run Client, onConnect and verify once each, and keep what they set for every tenant', async () => {
    const calls = new Map<unknown, string[]>();
    class Own extends Client {
      override connect(done?: (error: Error) => void): never {
        calls.set(this, ['Client']);
        super.connect(done as never);
        return undefined as never;
      }
    }
    await start({
      Client: Own,
      async onConnect(client: Client) {
        calls.get(client)!.push('onConnect');
        await client.query("SET TIME ZONE 'Asia/Tokyo'");
      },
      verify(client: Client, done: (error?: Error) => void) {
        calls.get(client)!.push('verify');
        client.query('SELECT set_config($1, $2, false)', ['app.mode', 'checked'], done);
      },
    });
    const settings = "current_setting('TimeZone') || ' ' || current_setting('app.mode')";
    const first = await backend();
    // Raw SQL has the connection reset for each other tenant.
    for (const id of [a, b, a]) expect(await value(id, settings)).toBe('Asia/Tokyo checked');
    await test.as(a, () => test.db.query("SET TIME ZONE 'UTC'"));
    expect(await value(b, settings)).toBe('Asia/Tokyo checked');
    expect(await backend()).toBe(first);
    for (const each of calls.values()) expect(each).toEqual(['Client', 'onConnect', 'verify']);
  });

  it.each([
    [
      'onConnect',
      (fails: () => boolean) => () => fails() && Promise.reject(new Error('Not this one')),
    ],
    [
      'verify',
      (fails: () => boolean) => (_: Client, done: (error?: Error) => void) =>
        done(fails() ? new Error('Not this one') : undefined),
    ],
  ])('use no connection that %s refuses', async (name, hook) => {
    let fails = false;
    await start({ [name]: hook(() => fails), maxUses: 1 });
    fails = true;
    expect(await codeOf(backend)).toBe('DATA_SOURCE_UNAVAILABLE');
    expect(test.logs.join()).toContain('Not this one');
    fails = false;
    expect(await codeOf(backend)).toBe('no error');
  });

  it('replace a connection after maxUses', async () => {
    await start({ maxUses: 2 });
    const seen = [await backend(), await backend(), await backend()];
    expect([seen[0] === seen[1], seen[1] === seen[2]]).toEqual([true, false]);
  });

  it('replace a connection after maxLifetimeSeconds', async () => {
    await start({ maxLifetimeSeconds: 0.2, idleTimeoutMillis: 0 });
    const first = await backend();
    await waitFor('another connection', async () => (await backend()) !== first, 10_000);
  });

  it('let the process exit while connections are idle, with allowExitOnIdle', async () => {
    const events: string[] = [];
    class Own extends Client {
      ref = () => events.push('ref');
      unref = () => events.push('unref');
    }
    await start({ Client: Own, allowExitOnIdle: true });
    events.length = 0;
    await backend();
    expect(events.slice(-2)).toEqual(['ref', 'unref']);
  });
});
