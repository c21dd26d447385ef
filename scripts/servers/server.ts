import { type Address, Endpoint } from './endpoint';
import type { Sandbox } from './sandbox';
import { type ServerCommand, ServerProcess } from './server-process';

/** A database server that this process owns. It keeps its port and its data across a stop. */
export class Server extends Endpoint {
  readonly #process: ServerProcess;

  constructor(address: Address, sandbox: Sandbox, command: ServerCommand) {
    super(address);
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
}
