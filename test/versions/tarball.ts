import { execFile } from 'node:child_process';
import { cp, symlink } from 'node:fs/promises';
import path from 'node:path';
import { promisify } from 'node:util';

export const ROOT = path.join(__dirname, '..', '..');
export const INSTALL_TIMEOUT = 900_000;
const NOT_SOURCE = ['.git', 'node_modules', 'dist', 'build', 'coverage'];

export async function run(cwd: string, program: string, ...args: string[]): Promise<string> {
  try {
    return (await promisify(execFile)(program, args, { cwd, timeout: INSTALL_TIMEOUT })).stdout;
  } catch (cause) {
    // tsc reports on stdout, which the error's message leaves out.
    const { message, stdout } = cause as Error & { stdout: string };
    throw new Error(`${message}\n${stdout}`, { cause });
  }
}

export function install(app: string, ...args: string[]): Promise<string> {
  // Under `npm run --silent`, a failed install would not say why.
  const flags = ['--loglevel=error', '--prefer-offline', '--no-audit', '--no-fund'];
  return run(app, 'npm', 'install', ...flags, ...args);
}

/** Packing rebuilds dist, so it is done in a copy. The copy has uncommitted changes too. */
export async function copySourceTo(copy: string): Promise<string> {
  const filter = (file: string) => !NOT_SOURCE.includes(path.relative(ROOT, file));
  await cp(ROOT, copy, { recursive: true, filter });
  return copy;
}

export async function packTarballIn(folder: string): Promise<string> {
  const source = await copySourceTo(path.join(folder, 'packed'));
  await symlink(path.join(ROOT, 'node_modules'), path.join(source, 'node_modules'), 'junction');
  const output = await run(source, 'npm', 'pack', '--silent');
  return path.join(source, output.trim().split('\n').at(-1)!);
}
