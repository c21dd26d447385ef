import { userInfo } from 'node:os';
import { Queue } from 'bullmq';
import type { Isolation } from 'nestjs-typeorm-tenancy';
import { sandbox } from '../support/app';
import {
  BROKER_PORTS,
  describeEachEngine,
  describeWith,
  type Engine,
  freePort,
  sharedCluster,
} from '../support/servers';
import { installCli, type RunOptions } from './installed-cli';

let cli: Awaited<ReturnType<typeof installCli>>;

beforeAll(async () => void (cli = await installCli()), 300_000);
afterAll(() => cli?.remove());
jest.setTimeout(300_000);

async function appOn(engine: Engine, isolation: Isolation) {
  const cluster = sharedCluster(engine);
  const box = await sandbox(cluster);
  const database = await cluster.createDatabase('registry');
  const config: Record<string, unknown> = {
    source: box.source({ isolation, replicas: box.replicas }),
    registry: { type: engine, url: cluster.primary.url({ database }) },
  };
  const run = (line: string, options?: RunOptions) => cli.run(config, line, options);
  const json = async (line: string, options?: RunOptions) => {
    const { code, stdout } = await run(`${line} --json`, options);
    return { code, data: JSON.parse(stdout) };
  };
  const troubles = async () => {
    await cluster.waitUntilCaughtUp();
    const { code, data } = await json('doctor');
    const found = data.findings.filter(({ status }: { status: string }) => status === 'failed');
    expect([code, data.ok]).toEqual(found.length > 0 ? [1, false] : [0, true]);
    return found as object[];
  };
  return { cluster, box, config, run, json, troubles };
}

// Each call starts a process. Only `doctor` has work of its own that differs by engine.
describeWith('postgres', 'the tenancy command', () => {
  const engine = 'postgres';

  it('creates, lists, suspends, resumes and removes tenants', async () => {
    const { box, run, json } = await appOn(engine, 'database');
    const id = box.id('acme');
    const input = JSON.stringify({ settings: { apiKey: 's3cret' } });
    expect(await json(`create ${id} --name Acme --file -`, { input })).toMatchObject({
      code: 0,
      data: { id, name: 'Acme', status: 'active', settings: {}, hiddenSettings: ['apiKey'] },
    });
    expect((await run(`suspend ${id}`)).stdout).toBe(`Suspended ${id}.\n`);
    expect((await run('list')).stdout).toMatch(
      new RegExp(`${id} +Acme +suspended +default: database`),
    );
    expect((await json(`resume ${id}`)).data.status).toBe('active');
    expect((await json(`update ${id} --name Other`)).data.name).toBe('Other');

    expect(await run(`remove ${id} --drop`)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('--yes'),
    });
    expect((await json(`remove ${id}`)).data).toEqual({ id, removed: true, dropped: false });
    expect(await json(`create ${id}`)).toMatchObject({
      code: 1,
      data: { error: { code: 'TENANT_EXISTS' } },
    });
  });

  it('moves, exports and imports a tenant', async () => {
    const { box, run, json, troubles } = await appOn(engine, 'row');
    const [id, copy] = [box.id('acme'), box.id('copy')];
    await run(`create ${id}`);
    expect(await run(`move ${id}`)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('--isolation'),
    });
    expect((await run(`move ${id} --isolation database --dry-run`)).stdout).toMatch(
      /default +note +1\n/,
    );
    const input = JSON.stringify({ dataSources: { default: { isolation: 'database' } } });
    expect(await json(`move ${id} --file - --max-pause 8000`, { input })).toMatchObject({
      code: 0,
      data: [{ status: 'moved', tables: [{ name: 'note', rows: 1 }], droppedOld: false }],
    });
    expect((await json(`clean-up ${id} --drop-old`)).data).toEqual([
      { dataSource: 'default', status: 'dropped', placement: expect.stringMatching(/^row in /) },
    ]);

    expect((await run(`export ${id}`)).stdout).toBe(
      `Exported 1 rows of ${id} to ${id}.jsonl.gz.\n`,
    );
    expect(await run(`export ${id}`)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('exists'),
    });
    expect((await json(`import ${copy} --from ${id}.jsonl.gz --dry-run`)).data.tenant).toBe(id);
    expect(await json(`import ${copy} --from package.json`)).toMatchObject({
      code: 1,
      data: { error: { message: expect.stringContaining('not a gzip file') } },
    });
    expect(await json(`import ${copy} --from ${id}.jsonl.gz --isolation schema`)).toMatchObject({
      code: 0,
      data: { id: copy, status: 'active', dataSources: { default: { isolation: 'schema' } } },
    });
    expect((await json(`export ${copy} --dry-run`)).data.dataSources[0].tables).toEqual([
      { name: 'note', rows: 1 },
    ]);
    expect(await troubles()).toEqual([]);
  });

  it('generates a migration, and checks for a missing one', async () => {
    const { box, config, run, json } = await appOn(engine, 'row');
    await run(`create ${box.id('acme')}`);
    expect(await run('generate')).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('path'),
    });
    expect(await run('generate --check')).toMatchObject({ code: 0 });
    config.migrations = 2;
    await run('migrate');
    expect(await run('generate --check')).toMatchObject({
      code: 3,
      stdout: expect.stringContaining('stars'),
    });
    const { data } = await json(`generate ${engine}/drop-stars`);
    expect(await cli.read(data.file)).toMatch(
      /export class DropStars\d{13} implements[^]*DROP COLUMN[^]*ADD/,
    );
  });

  it('migrates only when asked, and exits with 1 if any tenant fails', async () => {
    const { box, config, run, json, troubles } = await appOn(engine, 'schema');
    const [a, b] = [box.id('a'), box.id('b')];
    for (const id of [a, b]) expect((await run(`create ${id}`)).code).toBe(0);
    Object.assign(config, { migrations: 2, failFor: a });
    expect(await json('status --check')).toMatchObject({
      code: 3,
      data: [{ status: 'pending', migrations: ['Stars1700000000001'] }, { status: 'pending' }],
    });
    const failed = await run('migrate');
    expect(failed).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('1 failed, 1 migrated.'),
    });
    expect(failed.stdout).toContain('mysql://me:***@db/x');
    expect(failed.stderr).not.toContain('Migrating');
    expect(await troubles()).toMatchObject([{ check: 'migrations', tenantId: a }]);
    config.failFor = undefined;
    expect(await json('migrate')).toMatchObject({
      code: 0,
      data: [{ status: 'migrated' }, { status: 'current' }],
    });
    expect(await json(`revert --migration Stars1700000000001 -t ${b} --yes`)).toMatchObject({
      code: 0,
      data: [{ tenantId: b, status: 'reverted' }],
    });
  });
});

describeEachEngine('the tenancy command', (engine) => {
  it('has doctor pass a sound app, and name a role that row policies do not bind', async () => {
    const { cluster, box, config, run, troubles } = await appOn(engine, 'row');
    expect((await run('migrate')).code).toBe(0);
    expect((await run('create acme')).code).toBe(0);
    expect(await troubles()).toEqual([]);
    config.source = box.source({
      isolation: 'row',
      url: cluster.primary.url({ database: box.database }),
    });
    expect(await troubles()).toContainEqual(expect.objectContaining({ check: 'roles' }));
  });
});

describeWith(['postgres', 'redis'], 'the tenancy command', () => {
  it("adds the seed hook's jobs as the tenant, and removes its schedules with it", async () => {
    const { box, config, run } = await appOn('postgres', 'schema');
    const [name, connection] = [box.id('queue'), { host: '127.0.0.1', port: BROKER_PORTS.redis }];
    config.queue = { name, connection };
    const queue = new Queue(name, { connection });
    try {
      expect((await run('create acme')).code).toBe(0);
      expect(await queue.getJobSchedulers()).toMatchObject([
        { key: 'acme~yearly', template: { opts: { tenancy: { 'x-tenant-id': 'acme' } } } },
      ]);
      expect((await run('remove acme')).code).toBe(0);
      expect(await queue.getJobSchedulers()).toEqual([]);
    } finally {
      await queue.obliterate({ force: true });
      await queue.close();
    }
  });
});

describeWith('postgres', 'the tenancy command', () => {
  it('lists names as they are, but for what would steer the terminal', async () => {
    const { config, run } = await appOn('postgres', 'schema');
    const name = 'Password=Manager GmbH \u202egpj\u2028\u2066 👩‍💻';
    config.tenants = [{ id: 'a', name }];
    expect((await run('list')).stdout).toContain('Password=Manager GmbH  gpj   👩‍💻');
    const { stdout } = await run('list --json');
    expect(stdout).not.toMatch(/[\u202e\u2028\u2066]/);
    expect(JSON.parse(stdout)[0].name).toBe(name);
  });

  const listed = async () => {
    const app = await appOn('postgres', 'schema');
    Object.assign(app.config, { registry: undefined, tenants: [{ id: 'acme' }, { id: 'globex' }] });
    return app;
  };

  it.each([
    'dist/app.module.js',
    'app.mjs',
    'main/server.js',
    'main/worker.js',
    'main/awaited.mjs',
  ])('loads %s, keeps stdout clean, and starts no job or consumer', async (module) => {
    const { code, stdout, stderr } = await (await listed()).run(`status --json --module ${module}`);
    expect([code, JSON.parse(stdout).length]).toEqual([0, 2]);
    expect(stderr).toBe('the app prints this\n');
  });

  it('loads TypeScript, with its paths and its globs of entities and migrations', async () => {
    const { cluster, box, json } = await listed();
    expect((await json('migrate --module source/app.module.ts')).code).toBe(0);
    const sql = "SELECT schemaname FROM pg_tables WHERE tablename = 'notes' ORDER BY 1";
    expect(await cluster.primary.query(sql, [], { database: box.database })).toEqual([
      { schemaname: 'tenant_acme' },
      { schemaname: 'tenant_globex' },
    ]);
  });

  it.each([
    ['main/with-nest.js', 'has its own copy of Nest'],
    ['main/nothing.js', 'exports no Nest module'],
    ['missing.js', 'This project has: dist/app.module.js'],
  ])('loads no module from %s, and says why', async (module, why) => {
    const { code, stderr } = await cli.run({}, `list --module ${module}`);
    expect([code, stderr]).toEqual([2, expect.stringContaining(why)]);
  });

  it('lists the history, and lists, drops or forgets what a drop has left', async () => {
    const { box, cluster, config, run, json } = await appOn('postgres', 'schema');
    const billing = {
      ...config,
      service: 'billing',
      source: (await sandbox(cluster)).source({ isolation: 'schema' }),
    };
    const id = box.id('acme');
    await run(`create ${id}`);
    await cli.run(billing, 'migrate');
    const archived = expect.stringContaining(`archived ${id}`);
    expect(await run(`remove ${id} --drop --yes`)).toMatchObject({ code: 0, stderr: archived });
    expect((await run('leftovers')).stdout).toMatch(new RegExp(`${id} .* billing`));
    expect((await cli.run(billing, 'leftovers --drop')).code).toBe(2);
    expect(await cli.run(billing, 'leftovers --drop --yes')).toMatchObject({
      stdout: expect.stringContaining(`data of ${id}.`),
      stderr: archived,
    });
    await run(`create ${id}2`);
    await cli.run(billing, 'migrate');
    await run(`remove ${id}2 --drop --yes`);
    expect(await run('leftovers --forget biling --yes')).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('service: billing.'),
    });
    expect((await json('leftovers --forget billing --yes')).data).toEqual({
      service: 'billing',
      drops: 1,
    });
    const byCommand = { via: 'command', actor: userInfo().username };
    expect((await json(`history ${id}`)).data).toMatchObject([
      { ...byCommand, action: 'dropped', service: 'billing' },
      { ...byCommand, action: 'removed', service: 'default' },
      { ...byCommand, action: 'created' },
    ]);
  });

  it("runs the app's hooks when told to", async () => {
    const { code, stderr } = await (await listed()).run('status --hooks');
    expect(code).toBe(0);
    expect(stderr).toMatch(/a consumer has started[^]*a job has started/);
  });

  it('refuses a change that would end with the command', async () => {
    expect(await (await listed()).run('suspend acme')).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringContaining('tenantTable()'),
    });
  });

  it('exits with 2 when it is called wrongly, and repeats no password', async () => {
    const { run, json } = await appOn('postgres', 'schema');
    for (const line of [
      '',
      'migrat',
      'create',
      'migrate -c 0',
      'list -m none.js',
      'list --export Nope',
    ])
      expect([line, await run(line)]).toMatchObject([line, { code: 2, stdout: '' }]);
    expect(await json('list --nope')).toMatchObject({
      code: 2,
      data: { error: { code: 'USAGE' } },
    });
    const broken = await run('create a --file -', { input: '{"password": s3cret}' });
    expect([broken.code, broken.stderr.includes('s3cret')]).toEqual([2, false]);
    expect(await run('--help')).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('doctor'),
    });
  });

  it('has doctor name an unprotected table, a dead replica and a wrong password', async () => {
    const { cluster, box, config, run, troubles } = await appOn('postgres', 'row');
    const { database, role } = box;
    Object.assign(config, { registry: undefined, tenants: [{ id: 'acme' }] });
    await run('migrate');
    await cluster.primary.query('ALTER TABLE note DISABLE ROW LEVEL SECURITY', [], { database });
    const dead = new URL(cluster.primary.url({ database, ...role }));
    dead.port = String(await freePort());
    config.source = box.source({ isolation: 'row', replicas: [{ url: dead.href }] });
    expect(await troubles()).toMatchObject([
      { check: 'replicas', message: expect.stringContaining(dead.port) },
      { check: 'policies', message: expect.stringContaining('note') },
    ]);
    const url = cluster.primary.url({ database, user: role.user, password: 'wrong-s3cret' });
    config.source = box.source({ isolation: 'row', url });
    const { code, stdout, stderr } = await run('doctor');
    expect([code, stdout]).toEqual([1, expect.stringMatching(/failed +connections .*password/)]);
    expect(stdout + stderr).not.toContain('s3cret');
  });
});

describeWith(['postgres', 'script'], 'the tenancy command on a terminal', () => {
  it('draws a progress bar, and drops data only once the id is typed', async () => {
    const { cluster, box, run } = await appOn('postgres', 'schema');
    const schemas = () =>
      cluster.primary.query("SELECT 1 FROM pg_namespace WHERE nspname = 'tenant_acme'", [], {
        database: box.database,
      });
    await run('create acme');
    expect((await run('migrate', { terminal: {} })).stdout).toMatch(/Migrating \[#+\] 1\/1/);
    for (const answer of ['y\r', '\x03', '\x04'])
      expect((await run('remove acme --drop', { terminal: { answer } })).code).toBe(1);
    expect(await schemas()).toHaveLength(1);
    expect((await run('remove acme --drop', { terminal: { answer: 'acme\r' } })).code).toBe(0);
    expect(await schemas()).toHaveLength(0);
  });
});

describeWith('postgres', 'the tenancy command, with an outbox', () => {
  it('lists, retries and discards messages, and asks which and whether', async () => {
    const { box, config, run, json } = await appOn('postgres', 'database');
    const id = box.id('acme');
    expect(await run('outbox list')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('TenancyOutboxModule'),
    });
    config.outbox = true;
    await run(`create ${id}`);
    const { stdout } = await run('outbox list --payloads');
    expect(stdout).toMatch(
      /default +seeded +\[2J +pending +0 .*"id".*\n1 pending, 0 blocked, 0 parked/,
    );
    const message = /[\w-]{36}/.exec(stdout)?.[0];
    expect(await json('outbox retry')).toMatchObject({ code: 2 });
    expect(await json(`outbox retry --id ${message}`)).toMatchObject({
      code: 0,
      data: { count: 1 },
    });
    const discard = `outbox discard -t ${id} --state pending`;
    expect(await run(discard)).toMatchObject({ code: 2, stderr: expect.stringContaining('--yes') });
    expect((await run(`${discard} --yes`)).stdout).toBe('Discarded 1 message.\n');
  });
});
