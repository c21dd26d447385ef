import {
  type ClusterServer,
  type Login,
  type PgBouncer,
  Relay,
  startPgBouncer,
} from '../../scripts/servers';
import type { Way } from './plan';
import type { AppSettings } from './protocol';

/** A server's machine, as the apps see it. */
interface Host {
  /** Its own address. */
  relay: Relay;
  pgbouncer?: PgBouncer;
}

/** What lies between the apps and the data servers. Every connection passes one relay. */
export class Network {
  private constructor(
    private readonly hosts: Map<ClusterServer, Host>,
    /** The addresses that move with the primary. The runtime role's leads to its PgBouncer. */
    private readonly moving: { runtime: Relay; admin: Relay },
  ) {}

  static async start(primary: ClusterServer, replicas: ClusterServer[]): Promise<Network> {
    const hosts = new Map<ClusterServer, Host>();
    for (const server of [primary, ...replicas]) {
      const isPostgres = server.address.engine === 'postgres';
      hosts.set(server, {
        relay: await new Relay(server).start(),
        pgbouncer: isPostgres ? await startPgBouncer(server, { poolSize: 10 }) : undefined,
      });
    }
    const [runtime, admin] = [await new Relay(primary).start(), await new Relay(primary).start()];
    const network = new Network(hosts, { runtime, admin });
    network.moveTo(primary);
    return network;
  }

  get relays(): Relay[] {
    return [...Object.values(this.moving), ...[...this.hosts.values()].map(({ relay }) => relay)];
  }

  get pgbouncers(): PgBouncer[] {
    return [...this.hosts.values()].flatMap(({ pgbouncer }) => pgbouncer ?? []);
  }

  /** How the apps' `stats()` and logs name a server. */
  addressOf(server: ClusterServer): string {
    return `${server.host}:${this.#host(server).relay.port}`;
  }

  /** The relays through which writes reach the primary, one for each way. */
  relaysTo(primary: ClusterServer): Relay[] {
    return [this.moving.runtime, this.#host(primary).relay];
  }

  /** Every server is listed as a replica, since each may become one. */
  urls(way: Way, login: Login): Pick<AppSettings, 'url' | 'adminUrl' | 'replicaUrls'> {
    const servers = [...this.hosts.keys()];
    const [any] = servers as [ClusterServer];
    const at = (address: string, as = login) =>
      any.url(as).replace(`${any.host}:${any.port}`, address);
    const hosts = servers.map((server) => this.addressOf(server));
    const primary = ({ port }: Relay) =>
      way === 'a moving address' ? `${any.host}:${port}` : hosts.join();
    return {
      url: at(primary(this.moving.runtime)),
      adminUrl: at(primary(this.moving.admin), { database: login.database }),
      replicaUrls: hosts.map((host) => at(host)),
    };
  }

  /** Moves the addresses. Connections that are open stay where they are. */
  moveTo(primary: ClusterServer): void {
    this.moving.runtime.target = this.#host(primary).pgbouncer ?? primary;
    this.moving.admin.target = primary;
    for (const relay of Object.values(this.moving)) {
      if (relay.frozen) relay.silence();
      relay.frozen = false;
    }
  }

  /** Nothing comes from the primary's machine any more, not even a refusal. */
  unplug(primary: ClusterServer): void {
    for (const relay of [this.moving.admin, ...this.relaysTo(primary)]) {
      relay.silence();
      relay.frozen = true;
    }
  }

  /** Ends all silence, and the connections that it has spoilt. */
  repair(): void {
    for (const relay of this.relays) {
      if (relay.frozen) relay.cut();
      relay.frozen = false;
      relay.cutSilent();
    }
  }

  /** It goes down and comes up with its server, as if they shared a machine. */
  pgbouncerOf(server: ClusterServer): PgBouncer | undefined {
    return this.#host(server).pgbouncer;
  }

  async stop(): Promise<void> {
    for (const relay of this.relays) relay.stop();
    await Promise.all(this.pgbouncers.map((pgbouncer) => pgbouncer.remove()));
  }

  #host(server: ClusterServer): Host {
    return this.hosts.get(server) as Host;
  }
}
