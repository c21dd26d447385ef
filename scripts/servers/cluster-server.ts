import { rm } from 'node:fs/promises';
import type { Address } from './endpoint';
import { ReplicaEndpoint } from './replica-endpoint';
import type { Replication } from './replication';
import type { Sandbox } from './sandbox';
import { Server } from './server';
import type { ServerCommand } from './server-process';

/** A primary or a replica that this process owns. It can change from one to the other. */
export class ClusterServer extends Server {
  #primary?: ClusterServer;
  #paused = false;

  constructor(
    address: Address,
    private readonly sandbox: Sandbox,
    command: ServerCommand,
    private readonly replication: Replication,
  ) {
    super(address, sandbox, command);
  }

  get replaying(): boolean {
    return this.running && this.#primary !== undefined && !this.#paused;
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

  /** Resolves once everything that its primary has committed so far can be read here. */
  waitUntilCaughtUp(): Promise<void> {
    if (!this.#primary) throw new Error(`${this.name} is not a replica.`);
    return new ReplicaEndpoint(this.address, this.#primary).waitUntilCaughtUp();
  }

  /** Replays what it has received, stops following, and takes writes. It has no synchronous standby. */
  async promote(): Promise<void> {
    await this.replication.promote(this);
    [this.#primary, this.#paused] = [undefined, false];
  }

  /** Points a running replica at `primary`, with no restart. It does not wait to catch up. */
  async follow(primary: ClusterServer): Promise<void> {
    if (this.#paused) await this.resumeReplay();
    await this.replication.follow(this, primary);
    this.#primary = primary;
  }

  /** A replica that is ahead of a server that was just promoted cannot follow it, only rejoin. */
  isAheadOf(promoted: ClusterServer): Promise<boolean> {
    return this.replication.isAhead(this, promoted);
  }

  /** Stops if it runs, replaces its data with a copy of `primary`, and starts as its replica. */
  async rejoin(primary: ClusterServer): Promise<void> {
    await this.kill();
    await rm(this.sandbox.path(this.name), { recursive: true });
    await this.replication.copy(this.name, primary);
    this.replication.prepareReplica(this.name, primary);
    await this.start();
    await this.follow(primary);
  }

  /**
   * From now on, a commit here waits until `standby` has received it. MySQL needs a cluster that
   * was started as `synchronous`.
   */
  setSynchronousStandby(standby: ClusterServer): Promise<void> {
    return this.replication.setSynchronousStandby(this, standby);
  }

  override stop(): Promise<void> {
    this.#paused = false;
    return super.stop();
  }

  override kill(): Promise<void> {
    this.#paused = false;
    return super.kill();
  }
}
