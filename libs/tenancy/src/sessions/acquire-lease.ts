// Where a statement gets its connection. A session calls `acquireLease` at its first statement: it
// checks that the tenant is still active, chooses the primary or a replica, takes a connection from
// that endpoint's pool, and binds it. No statement runs on a lease without its binding: MySQL sends
// the binding here, and PostgreSQL sends it with each statement or transaction.

import type { Context } from '../context/context';
import type { Binding } from '../engines/connection';
import type { Endpoint } from '../engines/endpoint';
import { hasCode, TenancyError } from '../errors';
import { andThen, type MaybePromise, orElse } from '../maybe-promise';
import type { PooledConnection } from '../pools/pool';
import type { PoolRole } from '../pools/pool-options';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { confirmTenant } from './confirm-tenant';
import { withSource } from './failures';
import { Lease } from './lease';
import type { PinnedDataSource, SessionSource } from './pinned-data-source';
import { requiredPosition } from './read-your-writes';
import { prefersReplica, type SessionMode } from './session-mode';

export interface LeaseRequest {
  readonly mode: SessionMode;
  readonly context: Context | undefined;
  /** The server of a replica that has just lost this statement's connection. */
  readonly failedReplica: string | undefined;
  /** A replica lacks the DDL that the statement needs, or cannot run it. */
  readonly needsPrimary: boolean;
  /** The tenant's placement was gone, and this is the try at its new one. */
  readonly followed?: boolean;
}

/** Throws unless the tenant is active. Gives its latest snapshot, which may have a new placement. */
export function checkTenant(
  { source, snapshot }: PinnedDataSource,
  context: Context | undefined,
): MaybePromise<TenantSnapshot> | undefined {
  const isOwnSeedHook = context?.seeding && context.snapshot?.key === snapshot?.key;
  return !snapshot || isOwnSeedHook ? undefined : source.requireActive(snapshot);
}

/** It gives a lease at once if there is nothing to wait for, and may then throw. */
export function acquireLease(target: PinnedDataSource, request: LeaseRequest): MaybePromise<Lease> {
  const { source, snapshot } = target;
  const { context } = request;
  if (source.removed && source.resolve(source.name, context) !== source) {
    throw new TenancyError(
      'DATA_SOURCE_UNKNOWN',
      `The data source "${source.name}" was removed. Get it anew.`,
    );
  }
  return andThen(checkTenant(target, context), (latest) => {
    const pinned = latest && latest !== snapshot ? source.pinnedFor(latest) : target;
    const lease = () => andThen(leaseFrom(pinned, request), (each) => confirmed(source, each));
    return orElse(
      pinned.placement.ready ? lease : () => source.prepare(pinned).then(lease),
      (error) => followOrExplain(target, pinned, request, error),
    );
  });
}

function confirmed(source: SessionSource, lease: Lease): MaybePromise<Lease> {
  const asked = confirmTenant(source, lease);
  if (!asked) return lease;
  return asked.then(
    () => lease,
    (error: unknown) => {
      lease.release();
      throw error;
    },
  );
}

function leaseFrom(pinned: PinnedDataSource, request: LeaseRequest): MaybePromise<Lease> {
  const { source, placement, snapshot } = pinned;
  const { context, mode } = request;
  const readOnly = mode !== 'readWrite';
  const hasReplicas = placement.replicas.length > 0;
  const tenant = snapshot ?? context?.snapshot;
  const binding: Binding = {
    settings: placement.bindingSettings,
    readOnly,
    tenantKey: tenant?.key ?? '',
    creation: tenant?.creation,
    wantsPosition: hasReplicas && context !== undefined && !readOnly,
    fence: placement.fence,
  };
  const onPrimary = () =>
    andThen(
      takeAndBind(source, placement.primary, 'primary', binding),
      (pooled) => new Lease(pooled, { placement, snapshot, binding, mode }),
    );
  const needsPrimary = request.needsPrimary || placement.hasJustMoved;
  if (!hasReplicas || !prefersReplica(mode) || needsPrimary) return onPrimary();
  return leaseFromReplica(pinned, binding, request).then((lease) => lease ?? onPrimary());
}

/** After a failure: tries the tenant's new placement if it has moved, and else throws. */
async function followOrExplain(
  target: PinnedDataSource,
  pinned: PinnedDataSource,
  request: LeaseRequest,
  error: unknown,
): Promise<Lease> {
  const { source, placement } = pinned;
  const mayBeGone = !placement.ready || source.engine.refusedByServer?.(error);
  const used = mayBeGone ? pinned.snapshot : undefined;
  if (used && (await source.locate(used, 'unsure')) === 'elsewhere' && !request.followed)
    return acquireLease(target, { ...request, followed: true });
  // A tenant that no migration has reached may have no database yet.
  const mayBeBehind = target.snapshot && placement.ready;
  throw withSource(mayBeBehind ? await source.explain(pinned, error) : error, source.name);
}

/** Takes a connection from an endpoint's pool and binds it. One that cannot be bound is closed. */
export async function boundConnection(
  ...args: Parameters<typeof takeAndBind>
): Promise<PooledConnection> {
  return takeAndBind(...args);
}

function takeAndBind(
  source: SessionSource,
  endpoint: Endpoint,
  role: PoolRole,
  binding: Binding,
  retry = true,
): MaybePromise<PooledConnection> {
  const pool = source.pool(endpoint, role);
  const { search_path: schema } = binding.settings;
  return andThen(pool.acquire(binding.tenantKey, schema), (pooled) => {
    if (schema) pooled.schemas.add(schema);
    const bind = () => pooled.connection.bind(binding)?.then(() => pooled) ?? pooled;
    return orElse(bind, (cause) => {
      const wasLost = !pooled.connection.usable;
      pool.release(pooled, { discard: true });
      if (cause instanceof TenancyError) throw cause;
      // None of the caller's SQL was sent, so even a write may try again.
      if (wasLost && retry) return takeAndBind(source, endpoint, role, binding, false);
      throw new TenancyError(
        'DATA_SOURCE_UNAVAILABLE',
        `The data source "${source.name}" could not open the tenant's database. Try again shortly.`,
        { cause },
      );
    });
  });
}

/** Tries the healthy replicas in turn. Resolves to nothing if the primary should serve instead. */
async function leaseFromReplica(
  pinned: PinnedDataSource,
  binding: Binding,
  { mode, context, failedReplica }: LeaseRequest,
): Promise<Lease | undefined> {
  const { source, placement, snapshot } = pinned;
  const { engine } = source;
  const mustUseReplica = source.options.whenNoReplica === 'fail';
  const ranked = await source.replicas.ranked(placement.primary, placement.replicas);
  const others = ranked.filter(({ server }) => server !== failedReplica);
  const required = requiredPosition(pinned, context?.requestState);
  let oneIsOnlyBehind = false;
  for (const replica of others.length === 0 && mustUseReplica ? ranked : others) {
    const { monitor } = replica;
    if (required !== undefined && !monitor.mayHave(required)) {
      oneIsOnlyBehind = true;
      continue;
    }
    let pooled: PooledConnection | undefined;
    try {
      pooled = await boundConnection(source, replica.endpoint, 'replica', binding);
      if (required === undefined || (await monitor.hasReplayed(pooled.connection, required)))
        return new Lease(pooled, { placement, snapshot, binding, mode, replica });
      oneIsOnlyBehind = true;
    } catch (error) {
      // A busy replica must not push its load onto the primary.
      if (hasCode(error, 'POOL_EXHAUSTED', 'ISOLATION_UNSAFE')) throw error;
      // A new tenant's database may not have been replayed yet.
      if (engine.refusedByServer?.(error)) oneIsOnlyBehind = true;
      else monitor.markDown(error);
    }
    pooled?.pool.release(pooled);
  }
  if (oneIsOnlyBehind || !mustUseReplica) return undefined;
  throw new TenancyError(
    'DATA_SOURCE_UNAVAILABLE',
    `No replica of the data source "${source.name}" is up and within maxLag, and whenNoReplica is "fail". Try again shortly.`,
  );
}
