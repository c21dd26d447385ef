import { type Address, Endpoint } from './endpoint';
import type { Sandbox } from './sandbox';
import { type ServerCommand, ServerProcess } from './server-process';

/** A database server that this process owns. It keeps its port and its data across a stop. */
export class Server extends Endpoint {
  /** Unique in its sandbox, where it also names the data folder. */
  readonly name: string;
  readonly #process: ServerProcess;

  constructor(address: Address, sandbox: Sandbox, command: ServerCommand) {
    super(address);
    this.name = command.name;
    this.#process = new ServerProcess(sandbox, command, () => this.query('SELECT 1'));
  }

  get running(): boolean {
    return this.#process.running;
  }

  start(): Promise<void> {
    return this.#process.start();
  }

  stop(): Promise<void> {
    return this.#process.stop();
  }

  /** Ends it at once, as a crash does. */
  kill(): Promise<void> {
    return this.#process.kill();
  }

  whileSuspended(work: () => Promise<void>): Promise<void> {
    return this.#process.whileSuspended(work);
  }
}
