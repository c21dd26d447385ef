import { execFileSync, spawnSync } from 'node:child_process';

/** The user that servers run as, if it is not this process's own: they refuse to run as root. */
export function serverUser(): { uid: number; gid: number } | undefined {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string) => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}

/** Whether the user that runs the servers may run this file, or enter this folder. */
export function serversCanExecute(file: string): boolean {
  const user = serverUser();
  return !user || spawnSync('test', ['-x', file], user).status === 0;
}
