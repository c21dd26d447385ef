import { existsSync } from 'node:fs';
import path from 'node:path';

// Servers are installed here, which is usually on root's PATH only.
const SERVER_FOLDERS = ['/usr/sbin', '/usr/local/sbin', '/usr/libexec'];

const executable = (name: string) => (process.platform === 'win32' ? `${name}.exe` : name);

export function findProgram(name: string): string | undefined {
  return [...(process.env.PATH ?? '').split(path.delimiter), ...SERVER_FOLDERS]
    .map((folder) => path.join(folder, executable(name)))
    .find((candidate) => existsSync(candidate));
}

export function requireProgram(name: string): string {
  const program = findProgram(name);
  if (!program) throw new Error(`${name} is not installed, or not on the PATH.`);
  return program;
}

/** The folder that an environment variable names, which must hold `bin/<program>`. */
export function installationIn(variable: string, program: string): string | undefined {
  const folder = process.env[variable];
  if (!folder) return undefined;
  if (!existsSync(path.join(folder, 'bin', executable(program))))
    throw new Error(`${variable} is "${folder}", which has no bin/${program}.`);
  return path.resolve(folder);
}
