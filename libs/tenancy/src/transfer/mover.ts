// Plans and runs a tenant's move in each data source, and clears away what earlier ones have left.
// All data sources are checked before the first changes.

import { isDeepStrictEqual } from 'node:util';
import { Logger } from '@nestjs/common';
import { withDeadline } from '../deadline';
import { transferFor } from '../engines/transfer/transfer-for';
import { describeError, TenancyError, withoutPasswords } from '../errors';
import { refusal } from '../provisioning/tenant-data';
import type { MovesAtRemoval } from '../provisioning/tenant-manager';
import { transferEngineOf } from '../provisioning/transfer-sessions';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { MemoryStore } from '../tenants/memory-store';
import type { TenantPlacement, TenantRecord } from '../tenants/tenant';
import { isNewTo, type TenantSnapshot } from '../tenants/tenant-snapshot';
import {
  keptPlacements,
  type UnfinishedMove,
  unfinishedMoves,
  withoutMove,
} from '../tenants/unfinished-moves';
import { isObject, throwIfProblems } from '../tenants/validation';
import { dropKept, inPlacement, requireKeptDroppable } from './leftovers';
import { Move, type PlannedMove } from './move';
import { checkMove, isSamePlacement } from './move-checks';
import {
  beingMoved,
  changeRecord,
  defaultPlacements,
  describePlacement,
  pinAt,
  pinIfFree,
  storedTenant,
} from './move-records';
import { isRunning, settle, tidyPlacements, type TransferParts } from './settling';
import type { CleanUpOptions, CleanUpResult, MoveOptions, MoveResult } from './transfer-options';

const END_WAIT_MS = { moved: 3_000, failed: 10_000 };

const logger = new Logger('Tenancy');

type Placements = NonNullable<TenantRecord['dataSources']>;

function isServing(tenant: TenantSnapshot, pinned: Pinned): boolean {
  return pinAt(pinned.source, tenant).placement.id === pinned.placement.id;
}

export class Mover implements MovesAtRemoval {
  /** The moves that are still ending, by their tenant's key. None rejects. */
  readonly ending = new Map<string, Promise<unknown>>();

  constructor(
    private readonly parts: TransferParts,
    private readonly problemsOf: (record: unknown, path: string) => string[],
  ) {}

  async move(key: string, placements: Placements, options: MoveOptions & { signal: AbortSignal }) {
    const { registry, provisioner } = this.parts;
    const { dropOld = false, dryRun, signal } = options;
    const wanted = this.#checked(key, placements, 'dataSources');
    if (wanted.length === 0)
      throw refusal('dataSources names no data source. Give the new placement of at least one.');
    if (!registry.store.update) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        'The tenant store is read-only, so a move could not switch the tenant. Use tenantTable().',
      );
    }
    signal.throwIfAborted();
    await this.ending.get(key);
    let tenant = await storedTenant(registry, key);
    if (!dryRun && isNewTo(provisioner.options.service, tenant)) await provisioner.join(tenant);
    const finished = new Set<string>();
    for (const move of this.movesOf(tenant)) {
      if (dryRun)
        throw (await isRunning(this.parts, tenant, move))
          ? beingMoved(tenant.tenant.id)
          : unfinished(tenant);
      const isWanted = wanted.some(([{ name }]) => name === move.source);
      if ((await settle(this.parts, tenant, move, dropOld && isWanted)) === 'finished')
        finished.add(move.source);
    }
    tenant = await storedTenant(registry, key);

    const plans: (PlannedMove | MoveResult)[] = [];
    for (const [source, given] of wanted) {
      const placement = await this.#resolved(tenant, source, given);
      const ends = { from: pinAt(source, tenant), to: pinAt(source, tenant, placement) };
      const result = { dataSource: source.name, tables: [], pauseMs: 0, droppedOld: false };
      if (!isSamePlacement(ends)) {
        await provisioner.ownership.require(ends.from, 'moved');
        const checked = await checkMove(
          ends,
          { dropOld, isWhole: dryRun === true || wanted.length > 1 },
          this.parts.sources.all(),
          provisioner,
        );
        plans.push(
          dryRun
            ? { ...result, status: 'pending', tables: checked.tables }
            : { source, tenant, placement: given, ...checked },
        );
      } else if (finished.has(source.name))
        plans.push({ ...result, status: 'moved', droppedOld: dropOld });
      else plans.push({ ...result, status: 'current' });
    }
    if (registry.store instanceof MemoryStore && plans.some((plan) => !('status' in plan)))
      logger.warn(
        `The tenants are a list, so write the new placement of "${tenant.tenant.id}" into it before the app starts again.`,
      );
    const results: MoveResult[] = [];
    for (const plan of plans)
      results.push('status' in plan ? plan : await this.#run(plan, options));
    return results;
  }

  async cleanUp(
    key: string,
    { dropOld = false, force = false, old = {} }: CleanUpOptions,
  ): Promise<CleanUpResult[]> {
    const stated = this.#checked(key, old, 'options.old');
    const results: CleanUpResult[] = [];
    await this.ending.get(key);
    const before = await storedTenant(this.parts.registry, key);
    for (const move of this.movesOf(before)) {
      const status = await settle(this.parts, before, move, dropOld && (force ? 'force' : true));
      if (status) results.push({ dataSource: move.source, status });
    }
    if (!dropOld) return results;
    const tenant = await storedTenant(this.parts.registry, key);
    const named = stated.map(([source, placement]) => pinAt(source, tenant, placement));
    const kept = this.#keptPlacements(tenant);
    named.push(...kept.flatMap(({ pinned }) => pinned ?? []));
    for (const pinned of [...named, ...this.#defaultPlacements(tenant)]) {
      const dropping = named.includes(pinned)
        ? this.#dropKept(tenant, pinned, force)
        : this.#dropKeptIfReachable(tenant, pinned, force);
      if (await dropping)
        results.push({
          dataSource: pinned.source.name,
          status: 'dropped',
          placement: describePlacement(pinned),
        });
    }
    for (const { id } of kept)
      await changeRecord(this.parts.registry, key, (record) => withoutMove(record, id, true));
    return results;
  }

  async settleAll(tenant: TenantSnapshot): Promise<void> {
    await this.ending.get(tenant.key);
    for (const move of this.movesOf(tenant)) await settle(this.parts, tenant, move, false);
  }

  async requireOldDataDroppable(tenant: TenantSnapshot): Promise<void> {
    for (const { pinned } of this.#keptPlacements(tenant))
      if (pinned && !isServing(tenant, pinned))
        await requireKeptDroppable(pinned, this.parts.sources.all());
  }

  /** Deletes what moves have left of a tenant whose record is gone. Throws if one is still running. */
  async dropRemains(gone: TenantSnapshot): Promise<void> {
    for (const move of this.movesOf(gone)) {
      if (await isRunning(this.parts, gone, move)) throw beingMoved(gone.tenant.id);
      await tidyPlacements(this.parts, gone, move, 'force');
    }
    await this.dropOldData(gone);
  }

  async dropOldData(latest: TenantSnapshot): Promise<void> {
    const stated = Object.keys(latest.record.dataSources ?? {});
    // Only a record that states a placement can have been moved.
    if (stated.length === 0) return;
    for (const { pinned } of this.#keptPlacements(latest))
      if (pinned) await this.#dropKept(latest, pinned, true);
    for (const pinned of this.#defaultPlacements(latest)) {
      if (!stated.includes(pinned.source.name)) continue;
      // A server that the tenant may never have used must not keep it from being removed.
      await this.#dropKeptIfReachable(latest, pinned, true).catch((error: unknown) =>
        logger.warn(
          withoutPasswords(
            `Could not drop any old data of the tenant "${latest.tenant.id}" in "${pinned.source.name}": ${describeError(error)}`,
          ),
        ),
      );
    }
  }

  /** The data source's own server may be one that this tenant, or its admin role, never used. */
  #dropKeptIfReachable(tenant: TenantSnapshot, pinned: Pinned, force: boolean): Promise<boolean> {
    return this.#dropKept(tenant, pinned, force).catch((error: unknown) => {
      if (pinned.source.engine.refusedByServer?.(error)) return false;
      throw error;
    });
  }

  /** Never the placement that serves the tenant, even if its fence is closed. */
  async #dropKept(tenant: TenantSnapshot, pinned: Pinned, force: boolean): Promise<boolean> {
    if (isServing(tenant, pinned)) return false;
    return dropKept(pinned, this.parts.provisioner.placementSetup, this.parts.sources.all(), force);
  }

  /** Whether a tenant has an unfinished move, and whether any process is working on it. */
  async stateOf(key: string): Promise<'running' | 'interrupted' | undefined> {
    const tenant = await storedTenant(this.parts.registry, key);
    const moves = this.movesOf(tenant);
    for (const move of moves) if (await isRunning(this.parts, tenant, move)) return 'running';
    if (moves.length === 0) return undefined;
    // A mover frees a lock after it has changed the record, so the record may have been out of date.
    const latest = this.movesOf(await storedTenant(this.parts.registry, key));
    return isDeepStrictEqual(latest, moves) ? 'interrupted' : this.stateOf(key);
  }

  /** Stops the moves that another process runs. That process then undoes them. */
  async interrupt(key: string): Promise<void> {
    const tenant = await storedTenant(this.parts.registry, key);
    for (const { id, source } of this.movesOf(tenant).filter(({ switched }) => !switched))
      await inPlacement(pinAt(this.parts.sources.get(source), tenant), ({ moves }) =>
        moves.revoke(id),
      );
  }

  /** A tenant's unfinished moves in this service's data sources. */
  movesOf({ record }: TenantSnapshot): UnfinishedMove[] {
    return unfinishedMoves(record).filter(({ source }) => this.parts.sources.has(source));
  }

  /** The old placements that its record names in this service. One that another tenant has by now is not pinned. */
  #keptPlacements(tenant: TenantSnapshot): { id: string; pinned: Pinned | undefined }[] {
    const { sources } = this.parts;
    return keptPlacements(tenant.record)
      .filter(({ source }) => sources.has(source))
      .map(({ id, source, other }) => ({
        id,
        pinned: pinIfFree(sources.get(source), tenant, other),
      }));
  }

  /** The tenant's default placements, in each data source where it can have moved. */
  #defaultPlacements(tenant: TenantSnapshot): Pinned[] {
    const movable = this.parts.sources
      .all()
      .filter(({ isolated, options }) => isolated && transferFor(String(options.type)));
    return movable.flatMap((source) => defaultPlacements(source, tenant));
  }

  /** A move's end may wait for a replica, or for the transaction that made it fail. Its caller does not. */
  async #run(
    plan: PlannedMove,
    options: MoveOptions & { signal: AbortSignal },
  ): Promise<MoveResult> {
    const { key } = plan.tenant;
    const move = new Move(this.parts, plan, options);
    let result: MoveResult | undefined;
    try {
      return (result = await move.run());
    } finally {
      const ending = Promise.all([this.ending.get(key), move.end(result)]).finally(() => {
        if (this.ending.get(key) === ending) this.ending.delete(key);
      });
      this.ending.set(key, ending);
      await withDeadline<unknown>(
        ending,
        result ? END_WAIT_MS.moved : END_WAIT_MS.failed,
        () => undefined,
      );
    }
  }

  #checked(id: string, dataSources: unknown, path: string): [NamedDataSource, TenantPlacement][] {
    const { sources } = this.parts;
    const problems = isObject(dataSources)
      ? this.problemsOf({ id, dataSources }, '').map((each) =>
          each.replace(/^\.?dataSources/, path),
        )
      : [`${path} must be an object, such as { default: { isolation: 'database' } }`];
    throwIfProblems('The placements are not valid', problems, 'TENANT_INVALID');
    return Object.entries(dataSources as Placements).map(([name, placement]) => {
      if (!sources.has(name))
        throw refusal(
          `${path} names a data source that this service lacks. Move a tenant in the service that has its tables.`,
        );
      transferEngineOf(sources.get(name));
      return [sources.get(name), placement];
    });
  }

  /** A placement with its references to secrets resolved, which only the store can do. */
  async #resolved({ record }: TenantSnapshot, source: NamedDataSource, placement: TenantPlacement) {
    const { store } = this.parts.registry;
    const dataSources = { [source.name]: placement };
    const resolved = await (store as ResolvingStore).withSecrets?.({ id: record.id, dataSources });
    return resolved?.dataSources?.[source.name] ?? placement;
  }
}

interface ResolvingStore {
  withSecrets?(record: TenantRecord): Promise<TenantRecord>;
}

function unfinished({ tenant }: TenantSnapshot): TenancyError {
  return refusal(
    `An earlier move of the tenant "${tenant.id}" was interrupted. A real run, or "tenancy clean-up", first finishes or undoes it.`,
  );
}
