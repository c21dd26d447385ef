import { randomBytes } from 'node:crypto';
import type { ClusterServer } from './cluster-server';
import { type Address, Endpoint, type Engine } from './endpoint';
import { ReplicaEndpoint } from './replica-endpoint';
import type { Sandbox } from './sandbox';

type Follower = Endpoint & Pick<ReplicaEndpoint, 'replaying' | 'waitUntilCaughtUp'>;

export interface ClusterAddress {
  primary: Address;
  replicas: Address[];
}

export interface Role {
  user: string;
  password: string;
}

export const randomPassword = () => randomBytes(12).toString('hex');

const uniqueName = (prefix: string) =>
  `${prefix.toLowerCase().replace(/\W/g, '_')}_${randomBytes(4).toString('hex')}`;

/** A primary and its replicas, as a client sees them. */
export class Cluster<P extends Endpoint = Endpoint, R extends Follower = Follower> {
  /** TypeORM's `type` option, which is also the engine's name. */
  readonly type: Engine;

  constructor(
    readonly primary: P,
    readonly replicas: R[],
  ) {
    this.type = primary.address.engine;
  }

  static at(address: ClusterAddress): Cluster {
    const primary = new Endpoint(address.primary);
    const replicas = address.replicas.map((replica) => new ReplicaEndpoint(replica, primary));
    return new Cluster(primary, replicas);
  }

  get address(): ClusterAddress {
    return { primary: this.primary.address, replicas: this.replicas.map((r) => r.address) };
  }

  /** The first replica. */
  get replica(): R {
    const [replica] = this.replicas;
    if (!replica) throw new Error('This cluster was started with no replica.');
    return replica;
  }

  /** Resolves to the new database's name. */
  async createDatabase(prefix: string): Promise<string> {
    const name = uniqueName(prefix);
    await this.primary.query(`CREATE DATABASE ${name}`);
    await this.waitUntilCaughtUp();
    return name;
  }

  /** A login with no privileges. `attributes` ends its CREATE statement, such as `'CREATEDB'`. */
  async createRole(prefix: string, { attributes = '' } = {}): Promise<Role> {
    const role = { user: uniqueName(prefix), password: randomPassword() };
    const create = this.primary.dialect.createRoleSql(role.user, role.password);
    await this.primary.query(`${create} ${attributes}`);
    await this.waitUntilCaughtUp();
    return role;
  }

  /** Drops every database that the cluster did not start with. Roles stay. */
  async dropDatabases(): Promise<void> {
    await this.primary.dialect.dropDatabases(this.primary.query);
    await this.waitUntilCaughtUp();
  }

  /** Waits for each replica that is neither stopped nor paused. */
  async waitUntilCaughtUp(): Promise<void> {
    await Promise.all(this.replicas.filter((r) => r.replaying).map((r) => r.waitUntilCaughtUp()));
  }
}

/**
 * A cluster whose servers this process owns, and so may stop, pause and promote. `primary` and
 * `replicas` name the roles that they started in.
 */
export class OwnedCluster extends Cluster<ClusterServer, ClusterServer> {
  constructor(
    primary: ClusterServer,
    replicas: ClusterServer[],
    private readonly sandbox: Sandbox,
  ) {
    super(primary, replicas);
  }

  /** Ends every server for good and deletes its data. */
  stop(): Promise<void> {
    return this.sandbox.remove();
  }
}
