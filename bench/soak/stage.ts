import { setTimeout as sleep } from 'node:timers/promises';
import type { Isolation } from '../../libs/tenancy/src';
import {
  type ClusterServer,
  type Login,
  type OwnedCluster,
  startCluster,
  waitFor,
} from '../../scripts/servers';
import { AppProcess } from './app-process';
import { Network } from './network';
import { APPS, type Plan, tenantId, wayOf } from './plan';
import type { Vitals } from './protocol';

/** Twice the longest pause before a retry. */
const OUTBOX_WAIT_MS = 120_000;

/** The servers, the network and the apps. None of them outlives this process. */
export class Stage {
  /** The last words of the processes that were closed. */
  readonly closed: Vitals[] = [];
  /** How many tenants get traffic. */
  roster = 0;
  /** The tenants that have moved, with their new isolation and their pause. */
  readonly moved = new Map<number, { isolation: Isolation; pauseMs: number }>();
  /** These two swap at each promotion. The standby is synchronous. */
  primary: ClusterServer;
  standby: ClusterServer;
  /** Asynchronous, and never promoted. */
  readonly replica: ClusterServer;

  private constructor(
    readonly plan: Plan,
    /** The processes that get traffic. */
    readonly apps: AppProcess[],
    private readonly data: OwnedCluster,
    readonly registry: OwnedCluster,
    readonly network: Network,
    /** The runtime role, in the source's own database, which holds the row tenants. */
    readonly login: Required<Login>,
  ) {
    this.primary = data.primary;
    [this.standby, this.replica] = data.replicas as [ClusterServer, ClusterServer];
  }

  static async start(plan: Plan): Promise<Stage> {
    const apps = APPS.map(() => new AppProcess(1));
    const [data, registry] = await Promise.all([
      startCluster(plan.engine, { replicas: 2, synchronous: true }),
      startCluster(plan.engine, { replicas: 0 }),
    ]);
    const network = await Network.start(data.primary, data.replicas);
    const database = await data.createDatabase('soak');
    const login = { database, ...(await data.createRole('soak')) };
    return new Stage(plan, apps, data, registry, network, login);
  }

  get replicas(): ClusterServer[] {
    return [this.standby, this.replica];
  }

  get servers(): ClusterServer[] {
    return [this.primary, ...this.replicas, this.registry.primary];
  }

  async populate(): Promise<void> {
    const { plan } = this;
    await Promise.all(this.apps.map((app, index) => this.boot(app, index)));
    const createRest = async (app: AppProcess) => {
      while (this.roster < plan.tenants) await app.call('create', this.roster++);
    };
    await Promise.all(this.apps.map(createRest));
    for (let tenant = 0; tenant < plan.tenants; tenant++) await this.allSee(tenant, 'active');
    await Promise.all(this.apps.map((app) => app.call('warmUp')));
    await this.data.waitUntilCaughtUp();
  }

  /** Readies a process for the place `index` in `apps`. */
  async boot(app: AppProcess, index: number): Promise<void> {
    const way = wayOf(index);
    app.port = await app.call('boot', {
      ...this.network.urls(way, this.login),
      plan: this.plan,
      way,
      release: app.release,
      registryUrl: this.registry.primary.url(),
    });
  }

  app(index: number): AppProcess {
    return this.apps[index] as AppProcess;
  }

  /** Closes the app and leaves its process running, so that what it leaks stays open. */
  async close(app: AppProcess): Promise<void> {
    await app.call('close');
    this.closed.push(await app.call('vitals'));
  }

  async allSee(tenant: number, status: string): Promise<void> {
    for (const app of this.apps) {
      const sees = async () => (await app.call('statusOf', tenant)) === status;
      await waitFor(`${tenantId(tenant)} to be ${status}`, sees);
    }
  }

  /** A move changes its tenant's record once more, when the last replica has the data. */
  async allSeeMovesEnded(): Promise<void> {
    for (const tenant of this.moved.keys()) {
      for (const app of this.apps) {
        const hasEnded = async () => !(await app.call('isMoving', tenant));
        await waitFor(`the move of ${tenantId(tenant)} to end`, hasEnded);
      }
    }
  }

  /** A message that is still there at the end counts as lost. */
  async waitForOutbox(): Promise<void> {
    const deadline = performance.now() + OUTBOX_WAIT_MS;
    while (performance.now() < deadline && (await this.app(0).call('undelivered')) > 0)
      await sleep(500);
  }

  /** What each app knows of a server as a replica. */
  async statsOf(server: ClusterServer) {
    const stats = await Promise.all(this.apps.map((app) => app.call('stats')));
    const address = this.network.addressOf(server);
    return stats.map(({ replicas }) => replicas.find((replica) => replica.server === address));
  }

  /** So that the next fault meets a whole rotation. A replica that never returns fails the run. */
  async waitForRecovery(): Promise<void> {
    for (const replica of this.replicas) {
      await waitFor(`${replica.name} to be back in the rotation`, async () =>
        (await this.statsOf(replica)).every((stats) => stats?.state === 'healthy'),
      );
    }
  }

  async stop(): Promise<void> {
    for (const app of this.apps) app.kill();
    await Promise.all([this.network.stop(), this.data.stop(), this.registry.stop()]);
  }
}
