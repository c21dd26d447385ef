import { fork } from 'node:child_process';
import path from 'node:path';
import type { Release } from './plan';
import type { Call, Commands, Reply } from './protocol';

/** An app in a process of its own, which ends when this one does. */
export class AppProcess {
  port = 0;

  readonly #child = fork(path.join(__dirname, 'app', 'main.js'), {
    execArgv: ['--expose-gc'],
    serialization: 'advanced',
    // Linux shares the processor by session, and each server has its own: in one, the apps would starve.
    detached: true,
  });
  readonly #pending = new Map<number, (reply: Reply) => void>();
  #calls = 0;

  constructor(readonly release: Release) {
    this.#child.on('message', (reply: Reply) => this.#settle(reply));
    this.#child.on('exit', (code, signal) => {
      const error = `The app process crashed (${signal ?? code}).`;
      for (const id of this.#pending.keys()) this.#settle({ id, error });
    });
  }

  call<C extends keyof Commands>(command: C, ...args: Parameters<Commands[C]>) {
    return new Promise<Awaited<ReturnType<Commands[C]>>>((resolve, reject) => {
      const id = this.#calls++;
      this.#pending.set(id, ({ result, error }) =>
        error === undefined ? resolve(result as never) : reject(new Error(`${command}: ${error}`)),
      );
      this.#child.send({ id, command, args } satisfies Call, (failure) => {
        if (failure) this.#settle({ id, error: 'The app process has crashed.' });
      });
    });
  }

  kill(): void {
    this.#child.kill('SIGKILL');
  }

  #settle(reply: Reply): void {
    this.#pending.get(reply.id)?.(reply);
    this.#pending.delete(reply.id);
  }
}
