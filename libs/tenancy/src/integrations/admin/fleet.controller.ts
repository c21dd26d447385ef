// The admin routes for the fleet: its overview, the history, a tenant's size, and long work that runs
// in the background.

import { Delete, Get, HttpCode, Inject, Injectable, Post, Req } from '@nestjs/common';
import {
  OPERATION_ID,
  type OperationStatus,
  type OperationType,
} from '../../coordination/operations';
import { transferFor } from '../../engines/transfer/transfer-for';
import { busiestOf, type TenantActivity } from '../../fleet/activity';
import type { InstanceReport } from '../../fleet/instance-reports';
import { type Storage, storageOf } from '../../fleet/tenant-storage';
import { Runtime } from '../../module/runtime';
import type { HistoryEntry } from '../../tenants/history-log';
import { MemoryStore } from '../../tenants/memory-store';
import type { Isolation, TenantStatus } from '../../tenants/tenant';
import { keyOfId } from '../../tenants/tenant-id';
import { storedTenant } from '../../transfer/move-records';
import { OutboxOperations } from '../outbox/outbox-operations';
import { inBackground, requireRoom, startDoctor } from './background';
import { asClientError, reportOf, UnknownOperation } from './failures';
import {
  type AdminRequest,
  checked,
  EmptyBody,
  HistoryQuery,
  type IdRequest,
  LIMITS,
  LISTED_OPERATIONS,
  MigrateBody,
  OperationsQuery,
  optionsIn,
  refuseInput,
  RevertBody,
  selectionIn,
} from './inputs';

/** How long instances go on reporting after a request for their reports. */
const WATCH_MS = 300_000;

export interface FleetOverview {
  service: string;
  tenants: Record<TenantStatus, number>;
  /** This service's isolated data sources. */
  dataSources: { name: string; isolation: Isolation; isolations: Isolation[]; canMove: boolean }[];
  canChangeTenants: boolean;
  /** The tenants are a list in memory, so a change is this process's only, and ends with it. */
  isList: boolean;
  hasOutbox: boolean;
  /** Whether the history, operations and reports are those of all instances. */
  isShared: boolean;
}

export interface FleetLoad {
  instances: InstanceReport[];
  busiest: TenantActivity[];
}

/** `forRoot` makes a subclass that adds the path and the guards. */
@Injectable()
export class FleetRoutes {
  constructor(@Inject(Runtime) private readonly runtime: Runtime) {}

  @Get('fleet')
  async overview(): Promise<FleetOverview> {
    const { registry, sources, provisioner, coordination } = this.runtime;
    const count = async (status: TenantStatus) => (await registry.page({ status, limit: 0 })).total;
    return {
      service: provisioner.options.service,
      tenants: {
        active: await count('active'),
        suspended: await count('suspended'),
        provisioning: await count('provisioning'),
      },
      dataSources: sources.all().flatMap(({ name, engine, options: { isolation, type } }) =>
        isolation
          ? {
              name,
              isolation,
              isolations: [...engine.isolations],
              canMove: Boolean(transferFor(String(type))),
            }
          : [],
      ),
      canChangeTenants: registry.store.create !== undefined && registry.store.update !== undefined,
      isList: registry.store instanceof MemoryStore,
      hasOutbox: this.runtime.providerOf(OutboxOperations) !== undefined,
      isShared: coordination.stores.isShared,
    };
  }

  @Get('fleet/instances')
  async listInstances(): Promise<FleetLoad> {
    const { instances: reports } = this.runtime.fleet;
    reports.watch(WATCH_MS);
    const instances = await reports.all();
    const counts = instances.flatMap(({ busiest }) => busiest);
    return {
      instances,
      busiest: busiestOf(counts.map((each) => [each.tenantId, each.statements])),
    };
  }

  @Get('history')
  async listHistory(@Req() request: AdminRequest): Promise<{ items: HistoryEntry[] }> {
    const { tenant, action, before, limit } = checked(HistoryQuery, request.query, 'query');
    const items = await this.runtime.coordination.history.list({
      tenant: tenant?.toLowerCase(),
      action,
      before: before === undefined ? undefined : Number(before),
      limit: Number(limit ?? LIMITS.defaultPage),
    });
    return { items };
  }

  @Get('tenants/:id/storage')
  async measureTenant(@Req() { params }: IdRequest): Promise<{ items: Storage[] }> {
    const { registry, sources } = this.runtime;
    return {
      items: await storageOf(
        sources.all(),
        await storedTenant(registry, keyOfId(params.id)),
        this.runtime.provisioner.ownership,
      ),
    };
  }

  @Post('operations/migrate')
  @HttpCode(202)
  startMigrations(@Req() request: AdminRequest): Promise<OperationStatus> {
    return this.#startRun('migrate', MigrateBody, request);
  }

  @Post('operations/revert')
  @HttpCode(202)
  startRevert(@Req() request: AdminRequest): Promise<OperationStatus> {
    return asClientError(
      this.runtime,
      this.#startRun('revert', RevertBody, request),
      'body.migration: ',
    );
  }

  @Post('operations/status')
  @HttpCode(202)
  startStatus(@Req() request: AdminRequest): Promise<OperationStatus> {
    return this.#startRun('status', MigrateBody, request);
  }

  @Post('operations/doctor')
  @HttpCode(202)
  startDoctor(@Req() request: AdminRequest): Promise<OperationStatus> {
    checked(EmptyBody, optionsIn(request), 'body');
    requireRoom(this.runtime);
    return inBackground(startDoctor(this.runtime));
  }

  @Get('operations')
  async listOperations(@Req() { query }: AdminRequest): Promise<{ items: OperationStatus[] }> {
    const { type, limit: given } = checked(OperationsQuery, query, 'query');
    const types = (type?.split(',') ?? LISTED_OPERATIONS) as OperationType[];
    const limit = Number(given ?? LIMITS.operations);
    const items: OperationStatus[] = [];
    for (const each of new Set(types))
      items.push(...(await this.runtime.coordination.operations.latest(each, null, limit)));
    return { items: items.sort((a, b) => b.startedAt.localeCompare(a.startedAt)).slice(0, limit) };
  }

  @Get('operations/:id')
  async watchOperation(@Req() { params: { id } }: IdRequest): Promise<OperationStatus> {
    const found = OPERATION_ID.test(id) && (await this.runtime.coordination.operations.get(id));
    if (found) return found;
    throw new UnknownOperation();
  }

  @Delete('operations/:id')
  @HttpCode(202)
  async cancelOperation(@Req() request: IdRequest): Promise<OperationStatus> {
    const operation = await this.watchOperation(request);
    if (operation.state === 'running')
      await this.runtime.coordination.operations.cancel(operation.id);
    return operation;
  }

  async #startRun(
    type: 'migrate' | 'revert' | 'status',
    Schema: new () => MigrateBody,
    request: AdminRequest,
  ) {
    const options = selectionIn(this.runtime, Schema, optionsIn(request), 'body');
    if (options.dryRun)
      refuseInput(['body.dryRun is for /migrations. Here, use /operations/status']);
    requireRoom(this.runtime);
    const { operation, results } = this.runtime.migrator.start(type, options);
    // The report is not sent. Making it logs the cause of each failure.
    return inBackground({
      operation,
      results: results.then((all) => operation.signal.aborted || reportOf(all)),
    });
  }
}
