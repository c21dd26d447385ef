import type { ChildProcess } from 'node:child_process';
import { hasExited, type Sandbox } from './sandbox';
import { waitFor } from './wait-for';

export interface ServerCommand {
  /** Unique in its sandbox. */
  name: string;
  program: string;
  args: string[];
  /** Closes open connections and keeps the data. */
  stopSignal: NodeJS.Signals;
  /** The fastest end that leaves nothing behind outside the sandbox. */
  killSignal: NodeJS.Signals;
}

/** A server that can be stopped and started again. */
export class ServerProcess {
  #child?: ChildProcess;

  constructor(
    private readonly sandbox: Sandbox,
    private readonly command: ServerCommand,
    /** Resolves only if the server answers. */
    private readonly probe: () => Promise<unknown>,
  ) {}

  get running(): boolean {
    return this.#child !== undefined && !hasExited(this.#child);
  }

  async start(): Promise<void> {
    if (this.running) return;
    const { name, program, args, killSignal } = this.command;
    this.#child = await this.sandbox.spawn(name, program, args, killSignal);
    try {
      await waitFor(`${name} to answer`, () => {
        if (!this.running) throw new Error(`${name} exited.`);
        return this.probe().then(
          () => true,
          () => false,
        );
      });
    } catch (cause) {
      throw new Error(`${name} did not start:\n${this.sandbox.log(name)}`, { cause });
    }
  }

  stop(): Promise<void> {
    return this.#end(this.command.stopSignal);
  }

  kill(): Promise<void> {
    return this.#end(this.command.killSignal);
  }

  /** Suspends the process, but not its children. */
  async whileSuspended(work: () => Promise<void>): Promise<void> {
    this.#child?.kill('SIGSTOP');
    try {
      await work();
    } finally {
      this.#child?.kill('SIGCONT');
    }
  }

  async #end(signal: NodeJS.Signals): Promise<void> {
    this.#child?.kill(signal);
    await waitFor(`${this.command.name} to stop`, () => !this.running);
  }
}
