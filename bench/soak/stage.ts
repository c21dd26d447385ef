import { type OwnedCluster, type Server, startCluster, waitFor } from '../../scripts/servers';
import { AppProcess } from './app-process';
import { type Plan, tenantId } from './plan';

/** The servers and the two apps. None of them outlives this process. */
export class Stage {
  readonly apps = [new AppProcess(), new AppProcess()] as const;
  /** How many tenants get traffic. */
  roster = 0;
  /** The source's own database, which holds the row and schema tenants. */
  database = '';

  private constructor(
    readonly plan: Plan,
    readonly data: OwnedCluster,
    readonly registry: OwnedCluster,
  ) {}

  static async start(plan: Plan): Promise<Stage> {
    const [data, registry] = await Promise.all([
      startCluster('postgres', { replicas: 2 }),
      startCluster('postgres', { replicas: 0 }),
    ]);
    return new Stage(plan, data, registry);
  }

  get servers(): Server[] {
    return [this.data.primary, ...this.data.replicas, this.registry.primary];
  }

  async populate(): Promise<void> {
    const { plan, data } = this;
    const database = (this.database = await data.createDatabase('soak'));
    const login = { database, ...(await data.createRole('soak')) };
    for (const app of this.apps) {
      app.port = await app.call('boot', {
        plan,
        url: data.primary.url(login),
        adminUrl: data.primary.url({ database }),
        replicaUrls: data.replicas.map((replica) => replica.url(login)),
        registryUrl: this.registry.primary.url(),
      });
    }
    const createRest = async (app: AppProcess) => {
      while (this.roster < plan.tenants) await app.call('create', this.roster++);
    };
    await Promise.all(this.apps.map(createRest));
    for (let tenant = 0; tenant < plan.tenants; tenant++) await this.bothSee(tenant, 'active');
    await data.waitUntilCaughtUp();
  }

  async bothSee(tenant: number, status: string): Promise<void> {
    for (const app of this.apps) {
      const sees = async () => (await app.call('statusOf', tenant)) === status;
      await waitFor(`${tenantId(tenant)} to be ${status}`, sees);
    }
  }

  async stop(): Promise<void> {
    for (const app of this.apps) app.kill();
    await Promise.all([this.data.stop(), this.registry.stop()]);
  }
}
