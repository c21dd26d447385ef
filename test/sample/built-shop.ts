import { execFile } from 'node:child_process';
import { cp, mkdir, mkdtemp, readdir, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { type Options, transformFile } from '@swc/core';
import jestConfig from '../../jest.config';
import { type Shop, startShop } from '../../scripts/tour/shop';

export const ROOT = join(__dirname, '../..');
export const run = promisify(execFile);

/** With jest's own compiler, which is quick. The Compose suite has the real build. */
async function compile(from: string, to: string): Promise<void> {
  const [[, options]] = Object.values(jestConfig.transform!) as [[string, Options]];
  for (const file of await readdir(from, { recursive: true })) {
    if (!file.endsWith('.ts') || file.endsWith('.spec.ts')) continue;
    const { code } = await transformFile(join(from, file), { ...options, sourceMaps: false });
    await mkdir(dirname(join(to, file)), { recursive: true });
    await writeFile(join(to, file.replace(/ts$/, 'js')), code);
  }
}

/** The shop of `npm start`, from a build of its own, so that the checkout's `dist/` plays no part. */
export async function buildAndStartShop(): Promise<Shop> {
  const folder = await mkdtemp(join(tmpdir(), 'tenancy-sample-'));
  const remove = () => rm(folder, { recursive: true });
  try {
    await symlink(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
    for (const name of ['package.json', 'apps/gateway/public'])
      await cp(join(ROOT, name), join(folder, name), { recursive: true });
    const apps = join(folder, 'apps');
    await compile(join(ROOT, 'libs/tenancy/src'), join(folder, 'dist'));
    const page = 'integrations/admin/console/page';
    await cp(join(ROOT, 'libs/tenancy/src', page), join(folder, 'dist', page), { recursive: true });
    await compile(join(ROOT, 'apps'), apps);
    const shop = await startShop({ apps, root: ROOT, env: { JOBS_CRON: '*/5 * * * * *' } });
    return { ...shop, stop: () => shop.stop().finally(remove) };
  } catch (error) {
    await remove();
    throw error;
  }
}
