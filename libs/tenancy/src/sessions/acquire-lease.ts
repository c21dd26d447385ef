import { createHash } from 'node:crypto';
import type { Route } from '../context/context';
import type { Access, Endpoint } from '../engines/engine';
import { hasCode, TenancyError } from '../errors';
import type { PooledConnection, PoolRole } from '../pools/pool';
import type { Choice } from '../pools/replica-set';
import type { TenantEntry } from '../tenants/tenant-registry';
import { withSource } from './failures';
import type { Place } from '../placement/placements';
import type { PinnedDataSource } from '../typeorm/routed-data-source';
import type { Source } from '../sources/named-data-source';

/** What a session wants of its connection. */
export interface Intent {
  readonly route: Route | undefined;
  readonly readOnly: boolean;
  readonly replica: boolean;
  /** The replica was the library's idea, so what it cannot do goes to the primary. */
  readonly optional?: boolean;
  /** The source of the caller's transaction, which is the only reason for `readOnly`. */
  readonly besideTransactionOn?: string;
  /** For the library's own work: this endpoint and binding, whatever the tenant's state. */
  readonly direct?: { endpoint: Endpoint; role: PoolRole; access: Access };
}

export interface Checkout {
  readonly lease: PooledConnection;
  readonly place: Place;
  readonly access: Access;
  readonly replica: Choice | undefined;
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
export function activeEntry(
  { source, entry }: PinnedDataSource,
  { route, direct }: Intent,
): TenantEntry | Promise<TenantEntry> | undefined {
  const isExempt = !entry || direct || (route?.seeding && route.entry?.key === entry.key);
  return isExempt ? undefined : source.host.registry.current(entry);
}

/** @param avoid A replica that has just failed this statement. */
export async function checkOut(
  pinned: PinnedDataSource,
  intent: Intent,
  avoid?: string,
): Promise<Checkout> {
  const { source, entry } = pinned;
  const { route, direct } = intent;
  if (direct) {
    const lease = await leaseFrom(source, direct.endpoint, direct.role, direct.access);
    return { lease, place: pinned.place, access: direct.access, replica: undefined };
  }
  if (source.removed && source.host.resolve(source.name, route) !== source) {
    throw new TenancyError(
      'DATA_SOURCE_UNKNOWN',
      `The data source "${source.name}" was removed. Get it anew.`,
    );
  }
  const found = activeEntry(pinned, intent);
  const current = found instanceof Promise ? await found : found;
  const view = current && current !== entry ? source.viewOf(current) : pinned;
  const { place } = view;
  const owner = (entry ?? route?.entry)?.key ?? '';
  const wantsPosition = place.replicas.length > 0 && route !== undefined && !intent.readOnly;
  const access = { binding: place.binding, readOnly: intent.readOnly, owner, wantsPosition };
  const mayUseReplica = intent.replica && place.replicas.length > 0;
  try {
    if (!place.ready) await source.host.preparer.prepare(view);
    const onReplica = mayUseReplica && (await fromReplica(view, access, route, avoid));
    if (onReplica) return onReplica;
    const lease = await leaseFrom(source, place.primary, 'primary', access);
    return { lease, place, access, replica: undefined };
  } catch (error) {
    throw withSource(error, source.name);
  }
}

async function leaseFrom(
  source: Source,
  endpoint: Endpoint,
  role: PoolRole,
  access: Access,
  retry = true,
): Promise<PooledConnection> {
  const pool = source.pool(endpoint, role);
  const granted = pool.acquire(access.owner);
  const lease = granted instanceof Promise ? await granted : granted;
  if (access.binding.search_path) lease.schemas.add(access.binding.search_path);
  try {
    const binding = lease.connection.bind(access);
    if (binding) await binding;
    return lease;
  } catch (cause) {
    const wasLost = !lease.connection.usable;
    pool.release(lease, { discard: true });
    if (cause instanceof TenancyError) throw cause;
    // None of the caller's SQL was sent, so even a write may try again.
    if (wasLost && retry) return leaseFrom(source, endpoint, role, access, false);
    throw new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      `The data source "${source.name}" could not open the tenant's database. Try again shortly.`,
      { cause },
    );
  }
}

/** The position that this unit's writes, or its token, ask of a replica. */
function requiredPosition(
  { source, place }: PinnedDataSource,
  route: Route | undefined,
): string | undefined {
  const written = route?.unit.positions?.get(serverId(place.primary));
  const remaining = (written?.expiresAt ?? 0) - Date.now();
  // A token that claims a longer life than any that is issued is not believed. Clocks may differ.
  return remaining > 0 && remaining <= 2 * source.positionLifetimeMs
    ? written?.position
    : undefined;
}

async function fromReplica(
  view: PinnedDataSource,
  access: Access,
  route: Route | undefined,
  avoid?: string,
): Promise<Checkout | undefined> {
  const { source, place } = view;
  const { engine } = source;
  const mustUseReplica = source.options.whenNoReplica === 'fail';
  const ranked = await source.replicas.ranked(place.primary, place.replicas);
  const others = ranked.filter(({ server }) => server !== avoid);
  const required = requiredPosition(view, route);
  let onlyBehind = false;
  for (const replica of others.length === 0 && mustUseReplica ? ranked : others) {
    const { monitor } = replica;
    let lease: PooledConnection | undefined;
    try {
      lease = await leaseFrom(source, replica.endpoint, 'replica', access);
      const hasIt = (replayed: string) =>
        required === undefined || engine.reached?.(replayed, required);
      if (hasIt(monitor.position) || hasIt(await lease.connection.position('replica'))) {
        return { lease, place, access, replica };
      }
      onlyBehind = true;
    } catch (error) {
      // A busy replica must not push its load onto the primary.
      if (hasCode(error, 'POOL_EXHAUSTED', 'ISOLATION_UNSAFE')) throw error;
      // A new tenant's database may not have been replayed yet.
      if (engine.refusedByServer?.(error)) onlyBehind = true;
      else monitor.markDown(error);
    }
    lease?.pool.release(lease);
  }
  if (onlyBehind || !mustUseReplica) return undefined;
  throw new TenancyError(
    'DATA_SOURCE_UNAVAILABLE',
    `No replica of the data source "${source.name}" is up and within maxLag, and whenNoReplica is "fail". Try again shortly.`,
  );
}
