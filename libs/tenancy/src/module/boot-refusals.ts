// Refuses the set-ups that would boot, and then share tenants' data or not do what their code says.

import type { ModulesContainer } from '@nestjs/core';
import type { FleetStores } from '../coordination/fleet-stores';
import { TenancyError } from '../errors';
import { HAS_OUTBOX_HANDLER } from '../provisioning/outbox-hooks';
import type { NamedDataSource } from '../sources/named-data-source';
import { classesOf, instancesOf, onceMethodsOf, prototypeOf } from './discovery';

/** @param source The default data source, of an app that serves tenants and isolates none. */
export function refuseSharedTables({ name, layout }: NamedDataSource): void {
  const [table] = layout.tenantTables;
  if (!table) return;
  throw new TenancyError(
    'ISOLATION_UNSAFE',
    `No data source has an isolation, so all tenants would share the table of ${table.metadata.name}. Set dataSources.${name}.isolation, or mark each entity @SharedEntity() if they are meant to.`,
  );
}

export function refuseOutboxHandlers(modules: ModulesContainer): void {
  for (const prototype of classesOf(modules)) {
    if (!Reflect.hasMetadata(HAS_OUTBOX_HANDLER, prototype)) continue;
    throw new TenancyError(
      'OPTIONS_INVALID',
      `${prototype.constructor.name} has an @OnOutbox() method that would never run. Import TenancyOutboxModule.forRoot().`,
    );
  }
}

/** Refuses a job that is to run once, where instances cannot agree on who runs it. */
export function refuseUnsharedJobs(
  modules: ModulesContainer,
  { isShared, table }: FleetStores,
  sources: readonly NamedDataSource[],
): void {
  // An app on SQLite, such as one under test, is one instance.
  const inProcess = sources.map(({ placements }) => placements.sourcePlacement.primary.inProcess);
  if (isShared || table || (inProcess.length > 0 && inProcess.every(Boolean))) return;
  for (const instance of instancesOf(modules)) {
    const [job] = onceMethodsOf(prototypeOf(instance));
    if (!job) continue;
    throw new TenancyError(
      'OPTIONS_INVALID',
      `${job.caller} is to run once, but each instance would run it, since they share no database. Use tenantTable(), or set fleetDataSource. An app with one instance can leave once out.`,
    );
  }
}
