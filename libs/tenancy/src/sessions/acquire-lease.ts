import { createHash } from 'node:crypto';
import type { Context } from '../context/context';
import type { Binding, Endpoint } from '../engines/engine';
import { hasCode, TenancyError } from '../errors';
import type { ResolvedPlacement } from '../placement/placements';
import type { PooledConnection, PoolRole } from '../pools/pool';
import type { ReplicaChoice } from '../pools/replica-set';
import type { NamedDataSource } from '../sources/named-data-source';
import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import type { PinnedDataSource } from '../typeorm/routed-data-source';
import { withSource } from './failures';

/** What a session wants of its connection. */
export interface Intent {
  readonly context: Context | undefined;
  readonly readOnly: boolean;
  readonly replica: boolean;
  /** The replica was the library's idea, so what it cannot do goes to the primary. */
  readonly optional?: boolean;
  /** The source of the caller's transaction, which is the only reason for `readOnly`. */
  readonly besideTransactionOn?: string;
  /** For the library's own work: this endpoint and binding, whatever the tenant's state. */
  readonly direct?: { endpoint: Endpoint; role: PoolRole; binding: Binding };
}

export interface Checkout {
  readonly pooled: PooledConnection;
  readonly placement: ResolvedPlacement;
  readonly binding: Binding;
  readonly replica: ReplicaChoice | undefined;
}

const serverIds = new WeakMap<Endpoint, string>();

/** Names a primary in a consistency token without giving its address away. */
export function serverId(primary: Endpoint): string {
  let id = serverIds.get(primary);
  if (!id) {
    id = createHash('sha256').update(primary.server).digest('base64url').slice(0, 11);
    serverIds.set(primary, id);
  }
  return id;
}

/** The view's tenant as it is now: it may have been suspended, or moved, since the view was made. */
export function activeSnapshot(
  { source, snapshot }: PinnedDataSource,
  { context, direct }: Intent,
): TenantSnapshot | Promise<TenantSnapshot> | undefined {
  const isExempt =
    !snapshot || direct || (context?.seeding && context.snapshot?.key === snapshot.key);
  return isExempt ? undefined : source.host.registry.current(snapshot);
}

/** @param avoid A replica that has just failed this statement. */
export async function checkOut(
  target: PinnedDataSource,
  intent: Intent,
  avoid?: string,
): Promise<Checkout> {
  const { source, snapshot } = target;
  const { context, direct } = intent;
  if (direct) {
    const pooled = await leaseFrom(source, direct.endpoint, direct.role, direct.binding);
    return { pooled, placement: target.placement, binding: direct.binding, replica: undefined };
  }
  if (source.removed && source.host.resolve(source.name, context) !== source) {
    throw new TenancyError(
      'DATA_SOURCE_UNKNOWN',
      `The data source "${source.name}" was removed. Get it anew.`,
    );
  }
  const found = activeSnapshot(target, intent);
  const current = found instanceof Promise ? await found : found;
  const pinned = current && current !== snapshot ? source.pinnedFor(current) : target;
  const { placement } = pinned;
  const tenantKey = (snapshot ?? context?.snapshot)?.key ?? '';
  const wantsPosition = placement.replicas.length > 0 && context !== undefined && !intent.readOnly;
  const binding = {
    bindingSettings: placement.bindingSettings,
    readOnly: intent.readOnly,
    tenantKey,
    wantsPosition,
  };
  const mayUseReplica = intent.replica && placement.replicas.length > 0;
  try {
    if (!placement.ready) await source.host.preparer.prepare(pinned);
    const onReplica = mayUseReplica && (await fromReplica(pinned, binding, context, avoid));
    if (onReplica) return onReplica;
    const pooled = await leaseFrom(source, placement.primary, 'primary', binding);
    return { pooled, placement, binding, replica: undefined };
  } catch (error) {
    throw withSource(error, source.name);
  }
}

async function leaseFrom(
  source: NamedDataSource,
  endpoint: Endpoint,
  role: PoolRole,
  binding: Binding,
  retry = true,
): Promise<PooledConnection> {
  const pool = source.pool(endpoint, role);
  const granted = pool.acquire(binding.tenantKey);
  const pooled = granted instanceof Promise ? await granted : granted;
  if (binding.bindingSettings.search_path) pooled.schemas.add(binding.bindingSettings.search_path);
  try {
    const bindingSettings = pooled.connection.bind(binding);
    if (bindingSettings) await bindingSettings;
    return pooled;
  } catch (cause) {
    const wasLost = !pooled.connection.usable;
    pool.release(pooled, { discard: true });
    if (cause instanceof TenancyError) throw cause;
    // None of the caller's SQL was sent, so even a write may try again.
    if (wasLost && retry) return leaseFrom(source, endpoint, role, binding, false);
    throw new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      `The data source "${source.name}" could not open the tenant's database. Try again shortly.`,
      { cause },
    );
  }
}

/** The position that this unit's writes, or its token, ask of a replica. */
function requiredPosition(
  { source, placement }: PinnedDataSource,
  context: Context | undefined,
): string | undefined {
  const written = context?.requestState.positions?.get(serverId(placement.primary));
  const remaining = (written?.expiresAt ?? 0) - Date.now();
  // A token that claims a longer life than any that is issued is not believed. Clocks may differ.
  return remaining > 0 && remaining <= 2 * source.positionLifetimeMs
    ? written?.position
    : undefined;
}

async function fromReplica(
  pinned: PinnedDataSource,
  binding: Binding,
  context: Context | undefined,
  avoid?: string,
): Promise<Checkout | undefined> {
  const { source, placement } = pinned;
  const { engine } = source;
  const mustUseReplica = source.options.whenNoReplica === 'fail';
  const ranked = await source.replicas.ranked(placement.primary, placement.replicas);
  const others = ranked.filter(({ server }) => server !== avoid);
  const required = requiredPosition(pinned, context);
  let onlyBehind = false;
  for (const replica of others.length === 0 && mustUseReplica ? ranked : others) {
    const { monitor } = replica;
    let pooled: PooledConnection | undefined;
    try {
      pooled = await leaseFrom(source, replica.endpoint, 'replica', binding);
      const hasIt = (replayed: string) =>
        required === undefined || engine.hasReplayed?.(replayed, required);
      if (hasIt(monitor.position) || hasIt(await pooled.connection.position('replica'))) {
        return { pooled, placement, binding, replica };
      }
      onlyBehind = true;
    } catch (error) {
      // A busy replica must not push its load onto the primary.
      if (hasCode(error, 'POOL_EXHAUSTED', 'ISOLATION_UNSAFE')) throw error;
      // A new tenant's database may not have been replayed yet.
      if (engine.refusedByServer?.(error)) onlyBehind = true;
      else monitor.markDown(error);
    }
    pooled?.pool.release(pooled);
  }
  if (onlyBehind || !mustUseReplica) return undefined;
  throw new TenancyError(
    'DATA_SOURCE_UNAVAILABLE',
    `No replica of the data source "${source.name}" is up and within maxLag, and whenNoReplica is "fail". Try again shortly.`,
  );
}
