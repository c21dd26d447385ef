// Not a .spec: it takes minutes and needs the registry. Run it with `npm run check:versions`.
import { existsSync } from 'node:fs';
import { mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { ISOLATIONS, sandbox } from '../support/app';
import { engines, sharedCluster } from '../support/servers';
import { InstalledApp, installNode } from './installed-app';
import { ENTRY_POINTS, LIBRARY, OPTIONAL_PEERS, STACKS } from './matrix';
import { INSTALL_TIMEOUT, packTarballIn, ROOT, run } from './tarball';

const CASES = engines.flatMap((engine) => ISOLATIONS.map((isolation) => ({ engine, isolation })));

jest.setTimeout(INSTALL_TIMEOUT);

let folder: string;
let tarball: string;
const nodes = new Map<number, string>();

beforeAll(async () => {
  folder = await mkdtemp(path.join(tmpdir(), 'tenancy-versions-'));
  for (const major of new Set(STACKS.flatMap((stack) => stack.nodes)))
    nodes.set(major, await installNode(major, path.join(folder, `node-${major}`)));
  tarball = await packTarballIn(folder);
});
afterAll(() => rm(folder, { recursive: true, force: true }));

describe('The tarball', () => {
  it('exports every integration', async () => {
    const integrations = path.join(ROOT, 'libs/tenancy/src/integrations');
    const subpaths = (await readdir(integrations))
      .filter((name) => existsSync(path.join(integrations, name, 'index.ts')))
      .map((name) => `${LIBRARY}/${name}`);
    expect(ENTRY_POINTS.toSorted()).toEqual([LIBRARY, ...subpaths].sort());
  });

  it('passes publint', () => run(ROOT, 'npx', '--no', '--', 'publint', '--strict', tarball));

  it('has types under every module resolution', () =>
    run(ROOT, 'npx', '--no', '--', 'attw', '--no-definitely-typed', '--format=ascii', tarball));
});

describe.each(STACKS)('$title', (stack) => {
  let app: InstalledApp;
  const lowestNode = () => nodes.get(stack.nodes[0]!)!;

  beforeAll(async () => {
    app = new InstalledApp(path.join(folder, `${stack.generation}-${stack.end}`), stack);
    await app.create(tarball);
  });

  describe('with no optional peer', () => {
    it('loads the main entry', async () => {
      const isInstalled = (name: string) => existsSync(path.join(app.folder, 'node_modules', name));
      expect(OPTIONAL_PEERS.filter(isInstalled)).toEqual([]);
      expect((await app.load(lowestNode(), [LIBRARY]))[0]).toContain('TenancyModule');
    });

    it("compiles an app and the main entry's types", () => app.compile([LIBRARY]));
  });

  describe('with every optional peer', () => {
    // BullMQ 6 leaves its Redis client to the app.
    beforeAll(() => app.addPeers(OPTIONAL_PEERS, 'ioredis@5'));

    it("compiles every subpath's types", () => app.compile(ENTRY_POINTS));

    it('loads every subpath', async () => {
      const exported = await app.load(lowestNode(), ENTRY_POINTS);
      expect(ENTRY_POINTS.filter((_, index) => !exported[index]?.length)).toEqual([]);
    });

    describe.each(stack.nodes)('on Node %d', (major) => {
      let server: Awaited<ReturnType<InstalledApp['serve']>>;
      const tenantIds: string[][] = [];

      beforeAll(async () => {
        const node = nodes.get(major)!;
        expect(await run(folder, node, '--version')).toMatch(`v${major}.`);
        const apps = [];
        for (const { engine, isolation } of CASES) {
          const { id, source } = await sandbox(sharedCluster(engine));
          const ids = [id('acme'), id('globex')];
          tenantIds.push(ids);
          const dataSources = { default: source({ isolation, poolSize: 2 }) };
          apps.push({ tenants: ids.map((id) => ({ id })), dataSources });
        }
        server = await app.serve(node, apps);
      });
      afterAll(() => server?.stop());

      CASES.forEach(({ engine, isolation }, index) => {
        it(`keeps tenants apart by ${isolation} on ${engine}`, () =>
          smokeTest(server.urls[index]!, tenantIds[index]!));
      });
    });
  });
});

async function smokeTest(url: string, tenantIds: string[]): Promise<void> {
  const client = (tenantId?: string) => async (route: string, body?: object) => {
    const response = await fetch(`${url}/${route}`, {
      method: body ? 'POST' : 'GET',
      headers: { 'content-type': 'application/json', ...(tenantId && { 'x-tenant-id': tenantId }) },
      body: body && JSON.stringify(body),
    });
    return response.json();
  };
  const [acme, globex] = [client(tenantIds[0]), client(tenantIds[1])];
  const readBy = async (route: string) => ({
    [route]: { acme: await acme(route), globex: await globex(route) },
  });

  expect(await client()('notes')).toMatchObject({ code: 'TENANT_REQUIRED' });
  expect(await acme('notes', { text: 'anvil' })).toMatchObject({ text: 'anvil' });
  expect(await globex('transaction', { texts: ['laser', 'lens'] })).toEqual(['laser', 'lens']);
  expect(await acme('transaction', { texts: ['undone', null] })).toMatchObject({ statusCode: 500 });
  expect(await acme('read-only', { text: 'no' })).toMatchObject({ code: 'READ_ONLY_VIOLATION' });

  const own = { acme: ['anvil'], globex: ['laser', 'lens'] };
  for (const route of ['notes', 'raw', 'read-only', 'stream', 'cached']) {
    expect(await readBy(route)).toEqual({ [route]: own });
  }

  // Only an answer from the cache lacks the new row.
  await acme('notes', { text: 'rocket' });
  expect(await acme('notes')).toEqual(['anvil', 'rocket']);
  expect(await readBy('cached')).toEqual({ cached: own });
}
