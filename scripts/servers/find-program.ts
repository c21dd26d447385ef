import { existsSync } from 'node:fs';
import path from 'node:path';

// Servers are installed here, which is usually on root's PATH only.
const SERVER_FOLDERS = ['/usr/sbin', '/usr/local/sbin', '/usr/libexec'];

const executable = (name: string) => (process.platform === 'win32' ? `${name}.exe` : name);

/** Every program of that name, in the order of the PATH. */
export function findPrograms(name: string, env = process.env): string[] {
  return [...(env.PATH ?? '').split(path.delimiter), ...SERVER_FOLDERS]
    .map((folder) => path.join(folder, executable(name)))
    .filter((candidate) => existsSync(candidate));
}

export function findProgram(name: string, env = process.env): string | undefined {
  return findPrograms(name, env)[0];
}

export function requireProgram(name: string): string {
  const program = findProgram(name);
  if (!program) throw new Error(`${name} is not installed, or not on the PATH.`);
  return program;
}

/** An installation's `bin/<name>`, if it has one. */
export function programIn(installation: string, name: string): string | undefined {
  const program = path.join(installation, 'bin', executable(name));
  return existsSync(program) ? program : undefined;
}

/** The folder that an environment variable names, which must hold `bin/<program>`. */
export function installationIn(
  variable: string,
  program: string,
  env = process.env,
): string | undefined {
  const folder = env[variable];
  if (!folder) return undefined;
  if (!programIn(folder, program))
    throw new Error(`${variable} is "${folder}", which has no bin/${program}.`);
  return path.resolve(folder);
}
