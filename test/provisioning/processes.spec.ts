import { type ChildProcess, fork } from 'node:child_process';
import { join } from 'node:path';
import type { Isolation } from 'nestjs-typeorm-tenancy';
import { codeOf, ISOLATIONS } from '../support/app';
import { describeEachEngine, type Engine, waitFor } from '../support/servers';
import type { Command, ProcessSettings } from './app-process';
import { newWorld } from './world';

const children: ChildProcess[] = [];
afterEach(() => children.splice(0).forEach((child) => child.kill('SIGKILL')));

/** Resolves to a way to ask the process. One that dies answers with its signal. */
async function spawnApp(settings: ProcessSettings) {
  const child = fork(join(__dirname, 'app-process.ts'), {
    execArgv: ['--require', join(__dirname, '../support/load-typescript.js')],
    env: { ...process.env, SETTINGS: JSON.stringify(settings) },
  });
  children.push(child);
  let answer: (value: unknown) => void;
  const next = () => new Promise((resolve) => (answer = resolve));
  child.on('message', (message) => answer(message));
  child.on('exit', (code, signal) => answer(signal ?? code));
  expect(await next()).toBe('ready');
  return (command: Command, id = '') => {
    child.send([command, id]);
    return next();
  };
}

async function setUp(engine: Engine, isolation: Isolation) {
  const world = await newWorld(engine, isolation);
  const url = world.cluster.primary.url({
    database: await world.cluster.createDatabase('registry'),
  });
  const source = world.source({ migrationsRun: false });
  return {
    ...world,
    list: { source },
    table: { source, registry: { type: engine, url, entities: [] } },
  };
}

describeEachEngine('app processes', (engine) => {
  it('serve a tenant that one of them created, and all refuse it once one suspends it', async () => {
    const { a, table } = await setUp(engine, 'schema');
    const [one, two] = await Promise.all([spawnApp(table), spawnApp(table)]);
    expect(await two('read', a)).toMatch(/^TENANT_UNKNOWN/);
    expect(await one('create', a)).toBe('active');
    await waitFor('the other to serve it', async () => Array.isArray(await two('read', a)));
    expect(await two('read', a)).toEqual([`seed ${a}`]);
    await one('suspend', a);
    expect(await one('read', a)).toMatch(/^TENANT_SUSPENDED/);
    // Well below the cache's own time, which would do it too.
    await waitFor(
      'the other to refuse it',
      async () => /^TENANT_SUSPENDED/.test(String(await two('read', a))),
      20_000,
    );
  });

  it.each([
    ...ISOLATIONS.map((isolation) => [isolation, 'table', 'seed'] as const),
    ['database', 'table', 'tenant_'],
    ['schema', 'list', 'seed'],
    ['database', 'list', 'tenant_'],
  ] as const)(
    'finish a create that was killed: %s isolation, a %s, in "%s"',
    async (isolation, store, dieIn) => {
      const world = await setUp(engine, isolation);
      const { a, [store]: settings } = world;
      const [doomed, next] = await Promise.all([
        spawnApp({ ...settings, dieIn }),
        spawnApp(settings),
      ]);
      expect(await doomed('create', a)).toBe('SIGKILL');
      expect(await next('read', a)).toMatch(/^(DATA_SOURCE_UNAVAILABLE|TENANT_UNKNOWN)/);
      expect(await next('create', a)).toBe('active');
      expect(await next('read', a)).toEqual([`seed ${a}`]);
    },
  );

  it('take nothing for the remains of a killed create that has served since', async () => {
    const { a, list, ...world } = await setUp(engine, 'schema');
    expect(await (await spawnApp({ ...list, dieIn: 'seed' }))('create', a)).toBe('SIGKILL');
    const app = await world.start([a], { migrationsRun: false });
    await app.write(a);
    await app.manager.remove(a);
    expect(await codeOf(() => app.manager.create({ id: a }))).toBe('TENANT_EXISTS');
    expect(await world.inPlacement(`tenant_${a}`, 'SELECT text FROM $note')).toHaveLength(2);
  });

  it('finish a migration run that was killed, and apply nothing twice', async () => {
    const { a, b, list, ...world } = await setUp(engine, 'schema');
    const tenants = [a, b, world.id('c')];
    const before = await world.start(tenants);
    for (const id of tenants) await before.write(id);
    const settings = { ...list, tenants };
    const [doomed, next] = await Promise.all([
      spawnApp({ ...settings, dieIn: b }),
      spawnApp(settings),
    ]);
    expect(await doomed('migrate')).toBe('SIGKILL');
    expect(await next('migrate')).toEqual(['current', 'migrated', 'migrated']);
    for (const id of tenants) expect(await next('read', id)).toEqual([`${id}!`]);
  });
});
