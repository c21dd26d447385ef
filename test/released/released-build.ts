import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const ROOT = join(__dirname, '../..');

/** The commit that wrote version 1 of every stored format. */
export const RELEASE = '1a75841';

export function hasRelease(): boolean {
  return spawnSync('git', ['cat-file', '-e', `${RELEASE}^{commit}`], { cwd: ROOT }).status === 0;
}

/** Compiles a commit's library in a temporary folder, beside this checkout's packages. */
export function buildRelease(commit = RELEASE): { dist: string; remove: () => void } {
  const folder = mkdtempSync(join(tmpdir(), 'tenancy-released-'));
  const files = ['libs', 'package.json', 'tsconfig.json'];
  const input = execFileSync('git', ['archive', commit, ...files], { cwd: ROOT, maxBuffer: 1e8 });
  execFileSync('tar', ['-x'], { cwd: folder, input });
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
  const project = ['-p', 'libs/tenancy/tsconfig.lib.json', '--noCheck', '--declaration', 'false'];
  execFileSync(process.execPath, [require.resolve('typescript/bin/tsc'), ...project], {
    cwd: folder,
  });
  return { dist: join(folder, 'dist'), remove: () => rmSync(folder, { recursive: true }) };
}
