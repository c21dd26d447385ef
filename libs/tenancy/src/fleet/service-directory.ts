// The services that share the fleet tables. Each describes its isolated data sources at boot, so that
// a drop knows who holds data, and `doctor` can see two services in one placement.

import { outsideContext } from '../context/context';
import { logFailure } from '../context/error-log';
import { describeSource, type ServiceDescription } from '../provisioning/other-services';
import type { TenantRecord } from '../tenants/tenant';
import { TENANT_LIMITS } from '../tenants/tenant-record.schema';
import type { FleetParts } from './fleet-parts';

export class ServiceDirectory {
  constructor(private readonly parts: FleetParts) {}

  /** A failure is logged, since the app can serve without this. */
  async publish(followsDrops: boolean): Promise<void> {
    const { coordination, provisioner, sources } = this.parts;
    const { service: name, manual } = provisioner.options;
    if (manual || !coordination.stores.isShared) return;
    const isolated = sources.all().filter((source) => source.isolated);
    const description: ServiceDescription = {
      name,
      sources: isolated.map(describeSource),
      followsDrops,
    };
    await coordination.stores.state
      .set('service', name, description)
      .catch((error: unknown) =>
        logFailure('Could not describe this service to the others', error),
      );
  }

  async others(): Promise<ServiceDescription[]> {
    const { coordination, provisioner } = this.parts;
    const query = { after: '', limit: TENANT_LIMITS.services };
    const entries = await outsideContext(() =>
      coordination.stores.state.list<ServiceDescription>('service', query),
    );
    return entries
      .map(({ value }) => value)
      .filter(({ name }) => name !== provisioner.options.service);
  }

  /** The other services that may hold data of a tenant. */
  async holdersOf({ provisioning }: TenantRecord): Promise<string[]> {
    const others = await this.others();
    // What a service finds under `adopt` is the tenant's only once it is ready.
    const setUp = provisioning && [
      ...provisioning.ready,
      ...((!provisioning.adopt && provisioning.started) || []),
    ];
    const holdsNone = others
      .filter(({ sources, followsDrops }) => sources.length === 0 && !followsDrops)
      .map(({ name }) => name);
    return [...new Set(setUp ?? others.map(({ name }) => name))].filter(
      (name) => name !== this.parts.provisioner.options.service && !holdsNone.includes(name),
    );
  }

  /** The other services that have described themselves, or that a drop waits for. */
  async names(): Promise<string[]> {
    const names = new Set((await this.others()).map(({ name }) => name));
    for await (const { holders } of this.parts.coordination.stores.dropped?.all() ?? [])
      for (const name of holders) names.add(name);
    names.delete(this.parts.provisioner.options.service);
    return [...names].sort();
  }

  /** Takes a retired service out of the directory, and off every drop. Resolves to how many those were. */
  async forget(service: string): Promise<number> {
    const { state, dropped: drops } = this.parts.coordination.stores;
    let count = 0;
    for await (const dropped of drops?.all() ?? []) {
      if (!dropped.holders.includes(service)) continue;
      await drops?.release(dropped, service);
      count++;
    }
    await state.change('service', service, () => undefined);
    return count;
  }
}
