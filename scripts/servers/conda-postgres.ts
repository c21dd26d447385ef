import { spawnSync } from 'node:child_process';
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import path from 'node:path';

const PACKAGE = 'postgresql=18';
const TIMEOUT_MS = 10 * 60_000;

/** Installs conda-forge's PostgreSQL in `folder`, once. Returns whether it is there. */
export function installCondaPostgres(micromamba: string, folder: string): boolean {
  // The marker is written last, so an interrupted install is done again.
  const marker = path.join(folder, '.installed');
  if (existsSync(marker)) return true;

  console.error('Installing PostgreSQL from conda-forge, once...');
  const clear = () => rmSync(folder, { recursive: true, force: true });
  clear();
  const create = ['create', '--yes', '--quiet', '--override-channels', '--channel=conda-forge'];
  const { status } = spawnSync(micromamba, [...create, '--prefix', folder, PACKAGE], {
    stdio: 'ignore',
    timeout: TIMEOUT_MS,
  });
  if (status === 0) writeFileSync(marker, '');
  else clear();
  return status === 0;
}
