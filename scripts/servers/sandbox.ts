import { type ChildProcess, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { serversCanExecute, serverUser } from './server-user';
import { waitFor } from './wait-for';

// A benchmark leaves hundreds of databases, which a slow disk takes minutes to delete.
const REMOVE_TIMEOUT_MS = 15 * 60_000;

export const hasExited = (child: ChildProcess) =>
  child.exitCode !== null || child.signalCode !== null;

/** A temporary folder and the processes that run in it. Neither outlives this process. */
export class Sandbox {
  readonly #user = serverUser();
  readonly #running = new Map<ChildProcess, NodeJS.Signals>();
  readonly #folder: string;
  readonly #reaper: ChildProcess;

  private constructor(name: string) {
    const parent = serversCanExecute(tmpdir()) ? tmpdir() : '/tmp';
    this.#folder = fs.mkdtempSync(path.join(parent, `tenancy-${name}-`));
    this.#handOver(this.#folder);
    this.#reaper = spawn(process.execPath, [path.join(__dirname, 'reaper.js'), this.#folder], {
      detached: true,
      stdio: ['pipe', 'ignore', 'ignore'],
    });
    this.#reaper.unref();
  }

  /** Removes the sandbox again if `setUp` fails. */
  static async create<T>(name: string, setUp: (sandbox: Sandbox) => Promise<T>): Promise<T> {
    const sandbox = new Sandbox(name);
    try {
      return await setUp(sandbox);
    } catch (error) {
      await sandbox.remove();
      throw error;
    }
  }

  path(...segments: string[]): string {
    return path.join(this.#folder, ...segments);
  }

  write(name: string, lines: string[]): string {
    const file = this.path(name);
    fs.writeFileSync(file, `${lines.join('\n')}\n`);
    this.#handOver(file);
    return file;
  }

  copy(source: string, name: string): string {
    const target = this.path(name);
    fs.cpSync(source, target, { recursive: true, verbatimSymlinks: true });
    fs.chmodSync(target, 0o700);
    this.#handOver(target);
    return target;
  }

  /** Runs a program to its end. */
  async run(program: string, args: string[]): Promise<void> {
    const name = path.basename(program);
    const child = await this.spawn(name, program, args, 'SIGKILL');
    await waitFor(`${name} to finish`, () => hasExited(child));
    if (child.exitCode !== 0) throw new Error(`${name} failed:\n${this.log(name)}`);
  }

  async spawn(
    name: string,
    program: string,
    args: string[],
    killSignal: NodeJS.Signals,
  ): Promise<ChildProcess> {
    const log = fs.openSync(this.path(`${name}.log`), 'a');
    const child = spawn(program, args, {
      ...this.#user,
      cwd: this.#folder,
      env: { PATH: process.env.PATH, LC_ALL: 'C', TMPDIR: this.#folder },
      // Ctrl-C must reach only the owner, which stops the clients before their servers.
      detached: true,
      stdio: ['ignore', log, log],
    });
    fs.closeSync(log);
    await once(child, 'spawn');
    this.#running.set(child, killSignal);
    this.#tellReaper();
    child.once('exit', () => {
      this.#running.delete(child);
      this.#tellReaper();
    });
    child.unref();
    return child;
  }

  /** The end of what a process has printed. */
  log(name: string): string {
    return fs.readFileSync(this.path(`${name}.log`), 'utf8').slice(-4000);
  }

  async remove(): Promise<void> {
    this.#reaper.stdin?.end();
    await waitFor(
      `${this.#folder} to be removed`,
      () => hasExited(this.#reaper),
      REMOVE_TIMEOUT_MS,
    );
  }

  #handOver(target: string): void {
    if (!this.#user) return;
    execFileSync('chown', ['-Rh', `${this.#user.uid}:${this.#user.gid}`, target]);
  }

  #tellReaper(): void {
    const entries = [...this.#running].map(([child, signal]) => `${child.pid}:${signal}`);
    if (this.#reaper.stdin?.writable) this.#reaper.stdin.write(`${entries.join(' ')}\n`);
  }
}
