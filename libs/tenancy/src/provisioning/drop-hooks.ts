// Runs the hooks of a drop, as the tenant, after the drop's refusals and before it deletes anything.
// A repeat may find data gone. A hook is then refused that data, and never shown an empty copy.

import { Logger } from '@nestjs/common';
import { asTenant, newContext } from '../context/context';
import { callInContext } from '../context/lazy-results';
import { describeError, hasCode, TenancyError } from '../errors';
import type { Pinned } from '../sources/named-data-source';
import type { Tenant } from '../tenants/tenant';
import { isNewTo, snapshotOf, type TenantSnapshot } from '../tenants/tenant-snapshot';
import { hasLeftRows } from './departure';
import { isThere } from './drop';
import { strangerIn } from './ownership';
import { markerOf } from './placement-marker';

export interface DropHook {
  /** Names the hook in an error. */
  readonly name: string;
  run(tenant: Tenant): unknown;
}

/** Whether a later tenant with the same id has a placement by now. */
type IsTakenOver = (pinned: Pinned) => boolean | Promise<boolean>;

const logger = new Logger('Tenancy');

async function isIntact(pinned: Pinned): Promise<boolean> {
  if (pinned.placement.isolation === 'row') return !(await hasLeftRows(pinned));
  if (pinned.source.engine.administration.exists && !(await isThere(pinned))) return false;
  const marker = await markerOf(pinned);
  return !marker || !(marker.left || strangerIn(marker, pinned));
}

export class DropHooks {
  /** Finds the app's hooks. They run before the library's. */
  ofApp: () => DropHook[] = () => [];

  readonly #ofLibrary: DropHook[] = [];
  /** The snapshots that hooks run with. Each is one drop's own. */
  readonly #running = new WeakMap<TenantSnapshot, IsTakenOver>();
  readonly #refusals = new WeakSet<object>();

  constructor(private readonly service: string) {}

  /** Adds a hook of the library's own. */
  add(hook: DropHook): void {
    this.#ofLibrary.push(hook);
  }

  /** The caller holds the tenant's lock. */
  async run({ record }: TenantSnapshot, isTakenOver: IsTakenOver = () => false): Promise<void> {
    const snapshot = snapshotOf({ ...record, status: 'suspended' });
    const { tenant } = snapshot;
    this.#running.set(snapshot, isTakenOver);
    for (const hook of [...this.ofApp(), ...this.#ofLibrary]) {
      // Like the seed hook, it may use a tenant that is not active.
      const context = asTenant(snapshot, { ...newContext(), primary: true }, true);
      try {
        await callInContext(context, () => hook.run(tenant));
      } catch (cause) {
        if (!this.#metNoData(cause))
          throw new Error(
            `The drop of the tenant "${tenant.id}" has stopped, because ${hook.name} failed. Fix that, and drop it again: ${describeError(cause)}`,
            { cause },
          );
        logger.warn(`${hook.name} did not finish, and the drop goes on: ${describeError(cause)}`);
      }
    }
  }

  /** Throws if a hook asks for data that is gone. Setting its placement up would make it anew. */
  async requireReadable(pinned: Pinned): Promise<void> {
    const { snapshot, source } = pinned;
    const isTakenOver = snapshot && this.#running.get(snapshot);
    if (!isTakenOver) return;
    const isOwn = !isNewTo(this.service, snapshot) && !(await isTakenOver(pinned));
    if (isOwn && (await isIntact(pinned))) return;
    const refusal = new TenancyError(
      'TENANT_UNKNOWN',
      `The tenant "${pinned.placement.tenantId}" has no data left in the data source "${source.name}".`,
    );
    this.#refusals.add(refusal);
    throw refusal;
  }

  /** Whether a hook failed for data that is gone, or whose placement is another tenant's by now. */
  #metNoData(error: unknown): boolean {
    if (!(error instanceof Error)) return false;
    const isOthers = hasCode(error, 'TENANT_EXISTS') && error.fixableBy === 'record';
    return isOthers || this.#refusals.has(error) || this.#metNoData(error.cause);
  }
}
