// What the outbox does at boot, and when tenants are migrated, dropped and moved.

import { Logger } from '@nestjs/common';
import { leaving } from '../../engines/outbox/rows';
import { describeError, withoutPasswords } from '../../errors';
import type { MoveEnds, OutboxHooks } from '../../provisioning/outbox-hooks';
import { pinnedToSource, planOf } from '../../provisioning/placement-setup';
import type { Pinned } from '../../sources/named-data-source';
import type { TenantSnapshot } from '../../tenants/tenant-snapshot';
import { createWarnOnce } from '../../warn-once';
import type { HandOver } from './hand-over';
import { stampOf } from './message-format';
import type { OutboxDatabases } from './outbox-databases';

export class ProvisioningHooks implements OutboxHooks {
  readonly #warn = createWarnOnce();

  constructor(
    private readonly databases: OutboxDatabases,
    private readonly handOver: HandOver,
  ) {}

  /** Does for the outbox what `dropSchema`, `synchronize` and `migrationsRun` have done before it. */
  async boot(): Promise<void> {
    const { databases } = this;
    databases.trackSources();
    if (databases.sources().some(({ options }) => options.dropSchema)) await databases.trackAll();
    for (const database of databases.all()) {
      const { source, placement } = database;
      if (planOf(source) && placement.tenantId === undefined)
        await this.migrate(pinnedToSource(source));
      if (!source.options.dropSchema) continue;
      await database.useIfMade('brief', async ({ messages, inbox }) => {
        await messages.removeAll({});
        await inbox.removeOlderThan(-1);
      });
    }
  }

  async migrate({ source, placement }: Pinned): Promise<void> {
    if (!this.databases.hasOutbox(source)) return;
    this.databases.trackSources();
    const database = this.databases.at(source, placement);
    // A tenant's database may have been dropped and made again.
    if (database.isDedicated) database.forgetTables();
    await database
      .migrate(placement)
      .catch((error: unknown) => this.#warn(withoutPasswords(describeError(error))));
  }

  async isMigrated({ source, placement }: Pinned): Promise<boolean> {
    const { databases } = this;
    return !databases.hasOutbox(source) || databases.at(source, placement).isMigrated(placement);
  }

  async drop(snapshot: TenantSnapshot): Promise<void> {
    // Messages from before `create` adopted a listed tenant have no creation.
    const isCreated = snapshot.tenant.status !== 'provisioning';
    const stamps = [
      stampOf(snapshot),
      ...(isCreated ? [stampOf({ ...snapshot, creation: '' })] : []),
    ];
    for (const database of this.databases.allOf(snapshot)) {
      // A tenant's own database is about to be dropped.
      if (database.isDedicated && isCreated) continue;
      const dropping = database.useIfMade('brief', async ({ messages, inbox }) => {
        await messages.removeAll({ tenants: [...stamps, ...stamps.map(leaving)] });
        await inbox.removeOf(stamps);
      });
      // A shared data source that is down must not keep a tenant from being removed.
      await dropping.catch((error: unknown) => {
        if (database.source.isolated) throw error;
        new Logger('Tenancy').warn(
          withoutPasswords(
            `Any messages of "${snapshot.tenant.id}" stay in the ${database.label} until they are pruned: ${describeError(error)}`,
          ),
        );
      });
    }
  }

  async prepareMove(move: MoveEnds): Promise<void> {
    if (this.databases.hasOutbox(move.to.source)) await this.handOver.prepare(move);
  }

  async closeFence(move: MoveEnds): Promise<void> {
    if (this.databases.hasOutbox(move.to.source)) await this.handOver.closeFence(move);
  }

  async finishMove(move: MoveEnds): Promise<void> {
    if (this.databases.hasOutbox(move.to.source)) await this.handOver.finish(move);
  }
}
