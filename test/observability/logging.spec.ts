import { TenantDataSources } from 'nestjs-typeorm-tenancy';
import {
  type QueryLogEntry,
  TenantConsoleLogger,
  tenantMixin,
  TenantQueryLogger,
} from 'nestjs-typeorm-tenancy/logging';
import { FakeTenantContext } from 'nestjs-typeorm-tenancy/testing';
import pino from 'pino';
import { boot, sandbox, type TestApp } from '../support/app';
import { describeEachEngine, sharedCluster } from '../support/servers';

describe('log lines', () => {
  const context = new FakeTenantContext(['acme', 'globex']);

  async function logAsEach(log: (message: string) => void): Promise<void> {
    const later = (id: string) => Promise.resolve().then(() => log(`from ${id}`));
    await Promise.all(['acme', 'globex'].map((id) => context.run(id, () => later(id))));
    log('from no one');
  }

  async function printed(json: boolean): Promise<string[]> {
    const logger = new TenantConsoleLogger({ json, colors: false });
    const write = jest.spyOn(process.stdout, 'write').mockReturnValue(true);
    await logAsEach((message) => logger.log(message, 'Orders'));
    const lines = write.mock.calls.map(([line]) => String(line));
    write.mockRestore();
    return lines;
  }

  it("name the tenant in Nest's text", async () => {
    expect((await printed(false)).map((line) => line.split('LOG ')[1])).toEqual([
      '[Orders] [tenant=acme] from acme\n',
      '[Orders] [tenant=globex] from globex\n',
      '[Orders] from no one\n',
    ]);
  });

  it("name the tenant in Nest's JSON", async () => {
    const lines = (await printed(true)).map((line) => JSON.parse(line));
    expect(lines.map(({ tenantId, message }) => [tenantId, message])).toEqual([
      ['acme', 'from acme'],
      ['globex', 'from globex'],
      [undefined, 'from no one'],
    ]);
  });

  it("name the tenant in pino's", async () => {
    const lines: string[] = [];
    const logger = pino({ mixin: tenantMixin }, { write: (line) => void lines.push(line) });
    await logAsEach((message) => logger.info(message));
    expect(lines.map((line) => JSON.parse(line).tenantId)).toEqual(['acme', 'globex', undefined]);
  });
});

describeEachEngine('the query log', (engine) => {
  const entries: QueryLogEntry[] = [];
  const parameter = engine === 'postgres' ? '$1::text' : '?';
  const sleep = `SELECT ${engine === 'postgres' ? 'pg_sleep' : 'SLEEP'}(0.05)`;
  let test: TestApp;
  let ids: string[];
  const use = <T>(name: string, work: () => T) => test.app.get(TenantDataSources).use(name, work);

  beforeAll(async () => {
    const cluster = sharedCluster(engine);
    const box = await sandbox(cluster);
    ids = [box.id('a'), box.id('b')];
    test = await boot({
      tenants: ids.map((id) => ({ id })),
      dataSources: {
        default: box.source({
          isolation: 'schema',
          replicas: box.replicas,
          logger: new TenantQueryLogger(),
        }),
        catalog: box.source({
          poolSize: 1,
          maxQueryExecutionTime: 10,
          logger: new TenantQueryLogger({
            logging: false,
            parameters: true,
            write: (entry) => entries.push(entry),
          }),
        }),
      },
    });
    await cluster.waitUntilCaughtUp();
  });

  afterAll(() => test?.close());

  it('names tenant, source and role, on one line and with no parameter', async () => {
    const [a, b] = ids as [string, string];
    await test.as(a, () => test.db.query(`SELECT\n${parameter}`, ['s3cret']));
    await test.as(b, () => use('replica', () => test.db.query('SELECT 2')));
    await expect(test.as(b, () => test.db.query('SELECT nope'))).rejects.toThrow();
    const log = test.logs.join('\n');
    expect(log).toContain(`[tenant=${a} source=default role=primary] query: SELECT ${parameter}`);
    expect(log).toContain(`[tenant=${b} source=default role=replica] query: SELECT 2`);
    expect(log).toMatch(new RegExp(`tenant=${b} .*query failed: .*nope.*: SELECT nope`));
    expect(log).not.toContain('s3cret');
  });

  it("blames a slow query on its own tenant, also on a shared source's one connection", async () => {
    const sql = `${sleep}, ${parameter}`;
    await Promise.all(
      ids.map((id) => test.as(id, () => use('catalog', () => test.db.query(sql, [id])))),
    );
    const slow = entries.filter((entry) => entry.sql === sql);
    expect(slow).toHaveLength(2);
    for (const tenantId of ids) {
      expect(slow).toContainEqual({
        level: 'warn',
        message: expect.stringContaining('slow'),
        durationMs: expect.any(Number),
        source: 'catalog',
        role: 'primary',
        parameters: [tenantId],
        tenantId,
        sql,
      });
    }
  });
});
