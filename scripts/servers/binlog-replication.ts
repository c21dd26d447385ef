import { readdirSync, rmSync } from 'node:fs';
import type { Replication } from './replication';
import type { Sandbox } from './sandbox';
import type { Server } from './server';
import { waitFor } from './wait-for';

/** What MySQL and MariaDB do differently. */
export interface BinlogProduct {
  /** The variable that keeps even the superuser from writing on a replica. */
  readOnly: string;
  /** The prefixes of the semi-synchronous variables. */
  semiSync: { primary: string; replica: string };
  /** The column of SHOW REPLICA STATUS that holds the position received. */
  receivedColumn: string;
  /** Points a read-only server whose replication is stopped at `primary`, and starts it. */
  startReplica(replica: Server, primary: Server): Promise<void>;
  allowWrites(replica: Server): Promise<void>;
}

/** Files that tie a data folder to one server, or to one run of it. */
const IDENTITY_FILES = /^auto\.cnf$|\.(pid|sock|sock\.lock)$/;

/** Replication by GTID. A server's role is kept in its option file, for its next start. */
export class BinlogReplication implements Replication {
  readonly #options = new Map<string, Record<string, string>>();

  constructor(
    private readonly sandbox: Sandbox,
    private readonly product: BinlogProduct,
  ) {}

  /** Adds `options` to a server's option file, and returns its path. */
  optionFile(name: string, options: Record<string, string> = {}): string {
    const all = { ...this.#options.get(name), ...options };
    this.#options.set(name, all);
    const lines = Object.entries(all).map(([option, value]) => `${option}=${value}`);
    return this.sandbox.write(`${name}.cnf`, ['[mysqld]', ...lines]);
  }

  prepareReplica(name: string): void {
    this.#options.delete(name);
    this.optionFile(name, { [this.product.readOnly]: 'ON' });
  }

  /** Like a snapshot of the disk: the copy starts with crash recovery. */
  async copy(name: string, primary: Server): Promise<void> {
    const [from, to] = [this.sandbox.path(primary.name), this.sandbox.path(name)];
    await primary.whileSuspended(() => this.sandbox.run('cp', ['-a', from, to]));
    for (const file of readdirSync(to))
      if (IDENTITY_FILES.test(file)) rmSync(this.sandbox.path(name, file));
  }

  async follow(replica: Server, primary: Server): Promise<void> {
    await replica.query('STOP REPLICA');
    await this.product.startReplica(replica, primary);
  }

  async promote(replica: Server): Promise<void> {
    // In this order: MariaDB discards its relay log once both threads have stopped.
    await replica.query('START REPLICA SQL_THREAD; STOP REPLICA IO_THREAD');
    const received = await this.#received(replica);
    await waitFor(`${replica.name} to replay what it has received`, () =>
      replica.dialect.hasReplayed(replica.query, received),
    );
    await replica.query('STOP REPLICA; RESET REPLICA ALL');
    this.optionFile(replica.name, { [this.product.readOnly]: 'OFF' });
    await this.product.allowWrites(replica);
  }

  async setSynchronousStandby(primary: Server, standby: Server): Promise<void> {
    const { semiSync } = this.product;
    await this.#set(standby, { [`${semiSync.replica}_enabled`]: 'ON' });
    await standby.query('STOP REPLICA IO_THREAD; START REPLICA IO_THREAD');
    await this.#set(primary, {
      [`${semiSync.primary}_wait_point`]: 'AFTER_SYNC',
      // In milliseconds. After it, the primary would go on without the standby.
      [`${semiSync.primary}_timeout`]: String(2 ** 31),
      [`${semiSync.primary}_enabled`]: 'ON',
    });
    await waitFor(`${standby.name} to be synchronous`, async () => {
      const [clients] = await primary.query(`SHOW STATUS LIKE '${semiSync.primary}_clients'`);
      return Number(clients?.Value) > 0;
    });
  }

  async isAhead(replica: Server, promoted: Server): Promise<boolean> {
    return !(await promoted.dialect.hasReplayed(promoted.query, await this.#received(replica)));
  }

  async #received(replica: Server): Promise<unknown> {
    const [status] = await replica.query('SHOW REPLICA STATUS');
    return status?.[this.product.receivedColumn];
  }

  async #set(server: Server, variables: Record<string, string>): Promise<void> {
    this.optionFile(server.name, variables);
    const statements = Object.entries(variables).map(([name, to]) => `SET GLOBAL ${name} = ${to}`);
    await server.query(statements.join(';'));
  }
}
