import { type Address, Endpoint } from './endpoint';
import type { Sandbox } from './sandbox';
import { Server } from './server';
import type { ServerCommand } from './server-process';
import { waitFor } from './wait-for';

/** A replica that another process owns. */
export class ReplicaEndpoint extends Endpoint {
  readonly replaying: boolean = true;

  constructor(
    address: Address,
    private readonly primary: Endpoint,
  ) {
    super(address);
  }

  /** Resolves once everything that the primary has committed so far can be read here. */
  async waitUntilCaughtUp(): Promise<void> {
    const position = await this.dialect.writePosition(this.primary.query);
    await waitFor('the replica to catch up', () => this.dialect.hasReplayed(this.query, position));
  }
}

/** A replica that this process owns. */
export class Replica extends Server implements Pick<ReplicaEndpoint, keyof ReplicaEndpoint> {
  readonly #endpoint: ReplicaEndpoint;
  #paused = false;

  constructor(address: Address, sandbox: Sandbox, command: ServerCommand, primary: Endpoint) {
    super(address, sandbox, command);
    this.#endpoint = new ReplicaEndpoint(address, primary);
  }

  get replaying(): boolean {
    return this.running && !this.#paused;
  }

  /** It goes on receiving changes and answering reads, but applies nothing. A stop ends the pause. */
  async pauseReplay(): Promise<void> {
    await this.dialect.pauseReplay(this.query);
    this.#paused = true;
  }

  async resumeReplay(): Promise<void> {
    await this.dialect.resumeReplay(this.query);
    this.#paused = false;
  }

  waitUntilCaughtUp(): Promise<void> {
    return this.#endpoint.waitUntilCaughtUp();
  }

  override stop(): Promise<void> {
    this.#paused = false;
    return super.stop();
  }
}
