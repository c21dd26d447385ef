import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Logger } from '@nestjs/common';
import { waitFor } from '../../../../../test/support/servers';
import type { TenantStore } from '../tenant-store';
import { tenantFiles } from './tenant-files';

describe('tenantFiles()', () => {
  let folder: string;
  let store: TenantStore;
  let changes: (string | undefined)[];
  let warnings: string[];

  const at = (...names: string[]) => join(folder, ...names);
  const write = (name: string, text: string) => fs.writeFileSync(at(name), text);
  const ids = async () => (await store.list()).map(({ id }) => id).sort();
  const changesReach = (count: number) => waitFor('a change', () => changes.length >= count);
  const warned = () => waitFor('a warning', () => warnings.length > 0);
  const open = async () =>
    store.open?.({ dataSource: jest.fn(), changed: (id) => changes.push(id) });

  beforeEach(() => {
    folder = fs.mkdtempSync(join(tmpdir(), 'tenant-files-'));
    store = tenantFiles(folder, { pollIntervalMs: 20 });
    changes = [];
    warnings = [];
    Logger.overrideLogger({ log() {}, error() {}, warn: (line: string) => warnings.push(line) });
  });
  afterEach(async () => {
    await store.close?.();
    fs.rmSync(folder, { recursive: true, force: true });
  });

  it('reads each format, and passes over what editors leave behind', async () => {
    write('a.YML', 'id: Acme');
    write('b.json', '{"id": "globex"}');
    write('c.properties', 'name=initech');
    for (const name of ['a.yml~', 'a.yml.bak', '.a.yml.swp', '._a.yml', '#a.yml#', 'README.md']) {
      write(name, '{ not a tenant');
    }
    fs.symlinkSync('nowhere', at('.#a.yml'));
    fs.mkdirSync(at('old.yml'));
    await open();
    expect(await ids()).toEqual(['Acme', 'globex', 'initech']);
    expect(await store.get('acme')).toEqual({ id: 'Acme' });
    expect(await store.get('nobody')).toBeUndefined();
  });

  it('stops the boot for a bad file, a repeated id, a broken link or a missing folder', async () => {
    write('a.yml', 'id: acme');
    write('b.yml', 'id: b\nstatus: asleep');
    await expect(open()).rejects.toThrow(/b.yml, line 2: status must be one of/);
    write('b.yml', 'id: ACME');
    await expect(open()).rejects.toThrow(/a.yml and b.yml both have the id "ACME"/);
    fs.symlinkSync('nowhere', at('c.yml'));
    await expect(open()).rejects.toThrow(/c.yml: it cannot be read \(ENOENT\)/);
    fs.rmSync(folder, { recursive: true });
    await expect(open()).rejects.toThrow(/folder .* cannot be read \(ENOENT\)/);
  });

  it('refuses bad options', () => {
    expect(() => tenantFiles('')).toThrow(/directory must be a path/);
    expect(() => tenantFiles(folder, { encoding: 'klingon' })).toThrow(/options.encoding/);
  });

  it('reports a new, a changed and a removed file, and no other', async () => {
    write('same.yml', 'id: same');
    await open();
    write('same.yml', 'id: same # saved again');
    write('a.yml', 'id: Acme');
    await changesReach(1);
    write('a.yml', 'id: Acme\nstatus: suspended');
    await changesReach(2);
    expect(await store.get('acme')).toMatchObject({ status: 'suspended' });
    fs.rmSync(at('a.yml'));
    await changesReach(3);
    expect(changes).toEqual(['acme', 'acme', 'acme']);
    expect(await ids()).toEqual(['same']);
  });

  it.each(['', 'id: acme\ndatasource.password: "hunter2'])(
    'keeps the last good version while the file is %j',
    async (text) => {
      write('a.yml', 'id: acme\nname: Good');
      await open();
      write('a.yml', text);
      await warned();
      expect(await store.get('acme')).toMatchObject({ name: 'Good' });

      write('a.yml', 'id: acme\nname: Mended');
      await changesReach(1);
      expect(await store.get('acme')).toMatchObject({ name: 'Mended' });
      expect(warnings).toEqual([expect.stringMatching(/a.yml, line \d.*last good version/)]);
      expect(warnings.join()).not.toContain('hunter2');
    },
  );

  it('lets no new file take over an id until the file that has it is gone', async () => {
    write('z.yml', 'id: acme\nname: Holder');
    await open();
    write('a.yml', 'id: acme\nname: Newcomer');
    await warned();
    expect(await store.get('acme')).toMatchObject({ name: 'Holder' });
    fs.rmSync(at('z.yml'));
    await changesReach(1);
    expect(await store.get('acme')).toMatchObject({ name: 'Newcomer' });
  });

  it('keeps its tenants while the folder is gone', async () => {
    write('a.yml', 'id: acme');
    await open();
    fs.renameSync(folder, `${folder}-away`);
    await warned().finally(() => fs.renameSync(`${folder}-away`, folder));
    expect(await ids()).toEqual(['acme']);
    expect(changes).toEqual([]);
  });

  it("follows Kubernetes' swap of ..data", async () => {
    const publish = (version: string) => {
      fs.mkdirSync(at(`..${version}`));
      write(join(`..${version}`, 'a.yml'), `id: acme\nname: ${version}`);
      fs.symlinkSync(`..${version}`, at('..data_tmp'));
      fs.renameSync(at('..data_tmp'), at('..data'));
    };
    publish('v1');
    fs.symlinkSync(join('..data', 'a.yml'), at('a.yml'));
    await open();
    publish('v2');
    fs.rmSync(at('..v1'), { recursive: true });
    await changesReach(1);
    expect(await store.list()).toEqual([{ id: 'acme', name: 'v2' }]);
  });
});
