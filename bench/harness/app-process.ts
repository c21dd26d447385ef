import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import path from 'node:path';
import type { AppConfig } from '../app/config';
import type { Reads } from '../app/reads';
import type { Load } from './load';

/**
 * V8 shrinks the heap of a process that idles, as each does between its turns, and two copies of one
 * app then differ by up to 30%. These keep every heap as it is under steady load.
 */
const STEADY_HEAP = [
  '--no-memory-reducer',
  '--heap-growing-percent=300',
  '--min-semi-space-size=16',
];

/** One variant of the app, in a process of its own. */
export class AppProcess {
  private constructor(
    private readonly child: ChildProcess,
    private readonly exited: Promise<never>,
    readonly port: number,
  ) {}

  static async start(config: AppConfig): Promise<AppProcess> {
    const profiling = process.env.BENCH_PROFILE
      ? ['--cpu-prof', `--cpu-prof-dir=${process.env.BENCH_PROFILE}`]
      : [];
    const child = fork(path.join(__dirname, '..', 'app', 'main.js'), {
      execArgv: [...STEADY_HEAP, ...profiling],
    });
    child.send(config);
    const exited = once(child, 'exit').then(() =>
      Promise.reject(new Error(`${config.recipe} has exited`)),
    );
    const [port] = (await Promise.race([once(child, 'message'), exited])) as [number];
    return new AppProcess(child, exited, port);
  }

  async cpuMicroseconds(): Promise<number> {
    this.child.send('cpu');
    const [{ user, system }] = (await once(this.child, 'message')) as [NodeJS.CpuUsage];
    return user + system;
  }

  /** Has the app make point reads by itself, without HTTP. */
  async read(reads: Reads): Promise<Load> {
    this.child.send(reads);
    const [load] = (await Promise.race([once(this.child, 'message'), this.exited])) as [Load];
    return load;
  }

  async stop(): Promise<void> {
    this.child.disconnect();
    await once(this.child, 'exit');
  }
}
