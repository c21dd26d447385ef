// Takes a moved tenant's messages and inbox records to its new database. The mover does so after the
// switch, and if it has died, any instance. Until then the tenant's messages wait, to keep their order.

import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Logger } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { Subject } from 'rxjs';
import { outsideContext } from '../../context/context';
import { withDeadline } from '../../deadline';
import { leaving, type MessageRef } from '../../engines/outbox/rows';
import { copyId } from '../../engines/transfer/names';
import { describeError, withoutPasswords } from '../../errors';
import type { Runtime } from '../../module/runtime';
import type { MoveEnds } from '../../provisioning/outbox-hooks';
import { withTransferSession } from '../../provisioning/transfer-sessions';
import type { NamedDataSource } from '../../sources/named-data-source';
import { snapshotOf, type TenantSnapshot } from '../../tenants/tenant-snapshot';
import { unfinishedMoves } from '../../tenants/unfinished-moves';
import { pinAt } from '../../transfer/move-records';
import { backoff } from '../../queues/delivery-rules';
import { partsOf, stampOf } from './message-format';
import type { OutboxDatabase, Tables } from './outbox-database';
import type { OutboxDatabases } from './outbox-databases';

/** How long running handlers are waited for. Their messages are then taken, and their keys wait on. */
const CLAIMS_WAIT_MS = 5_000;
const CLAIMS_POLL_MS = 50;
/** How much of a move's pause the outbox's fence may take. It goes on closing after that. */
const FENCE_WAIT_MS = 100;
const FIRST_LOOK_MS = 250;

export class HandOver {
  /** Emits the database that has been given all of a tenant's messages. */
  readonly finished = new Subject<OutboxDatabase>();

  /** By the move's id. */
  readonly #done = new LRUCache<string, true>({ max: 1_000 });
  readonly #watched = new Set<string>();
  readonly #stopping = new AbortController();

  constructor(
    private readonly runtime: Runtime,
    private readonly databases: OutboxDatabases,
    private readonly handlerTimeoutMs: number,
  ) {}

  async prepare(move: MoveEnds): Promise<void> {
    const { from, to, stamp } = this.#endsOf(move);
    const { placement } = move.from;
    await to.migrate(move.to.placement);
    if (from.id === to.id) return;
    await from.migrate(placement);
    if (await areSame(from, to)) return;
    await to.use('brief', async ({ dialect }) => dialect.openFence?.(stamp));
    const { engine, source } = from;
    if (!engine.installFence) return;
    await from.administer(placement, async (admin) =>
      engine.installFence?.(admin, source.name, stamp, move.id),
    );
  }

  async closeFence(move: MoveEnds): Promise<void> {
    const { from, to, stamp } = this.#endsOf(move);
    if (from.id === to.id || !from.engine.installFence) return;
    const closing = from.use('brief', async ({ dialect }) => dialect.closeFence?.(stamp, move.id));
    // `finish` closes it too.
    await withDeadline(closing, FENCE_WAIT_MS, () => undefined).catch(() => undefined);
  }

  async finish(move: MoveEnds): Promise<void> {
    const { from, to, stamp } = this.#endsOf(move);
    if (await this.#hasLeftovers(move)) {
      await to.migrate(move.to.placement);
      if (!(await areSame(from, to)))
        await from.use('brief', (old) =>
          to.use('brief', (next) => moveRows(old, next, stamp, this.handlerTimeoutMs)),
        );
    }
    this.#markDone(move);
  }

  /** The database that a tenant has moved from, while that may still have rows of it. */
  awaited(source: NamedDataSource, snapshot: TenantSnapshot): OutboxDatabase | undefined {
    const move = switchedMove(source, snapshot);
    if (!move || this.#done.has(move.id)) return undefined;
    const { from, to } = this.#endsOf(move);
    if (from.id === to.id) return void this.#done.set(move.id, true);
    if (!this.#watched.has(move.id)) void outsideContext(() => this.#watch(move));
    return from;
  }

  /** Tells a tenant's database of a handler that has outlasted the hand-over, and so frees its key. */
  async follow(source: NamedDataSource, message: MessageRef, isDelivered: boolean): Promise<void> {
    const { key } = partsOf(message.tenant);
    const snapshot = key ? await this.runtime.registry.refresh(key) : undefined;
    if (!snapshot) return;
    const home = this.databases.of(source, snapshot);
    await home.useIfMade('brief', ({ messages }) => messages.endMoved(message.id, isDelivered));
    this.finished.next(home);
  }

  stop(): void {
    this.#stopping.abort();
  }

  /** Waits for a move's mover to hand over, and does it in the place of one that has died. */
  async #watch(move: MoveEnds): Promise<void> {
    const { signal } = this.#stopping;
    this.#watched.add(move.id);
    for (let looks = 0; !this.#done.has(move.id); looks++) {
      await sleep(backoff(FIRST_LOOK_MS, looks), undefined, { signal, ref: false }).catch(() => {});
      if (signal.aborted) break;
      await this.#takeOver(move).catch((error: unknown) => {
        if (signal.aborted || this.#done.has(move.id)) return;
        new Logger('Tenancy').warn(
          withoutPasswords(
            `The outbox messages of "${move.to.placement.tenantId}" wait for its move to be cleaned up: ${describeError(error)}`,
          ),
        );
      });
    }
    this.#watched.delete(move.id);
  }

  async #takeOver(move: MoveEnds): Promise<void> {
    if (this.#done.has(move.id)) return;
    if (!(await this.#isUnfinished(move)) || !(await this.#hasLeftovers(move)))
      return this.#markDone(move);
    await withTransferSession(move.to, async ({ moves }) => {
      // A mover that is alive holds this lock.
      if ((await moves.hold(copyId(move.id))) && (await this.#isUnfinished(move)))
        await this.finish(move);
    });
  }

  /** It asks the store, since a tenant in the cache may have moved back long ago. */
  async #isUnfinished({ id, to }: MoveEnds): Promise<boolean> {
    const record = await this.runtime.registry.store.get(String(to.snapshot?.key));
    return record !== undefined && switchedMove(to.source, snapshotOf(record))?.id === id;
  }

  /** Closes the old database's fence first, so that the answer holds. */
  async #hasLeftovers(move: MoveEnds): Promise<boolean> {
    const { from, to, stamp } = this.#endsOf(move);
    if (from.id === to.id) return false;
    const hasAny = await from.useIfMade('brief', async ({ dialect, messages, inbox }) => {
      await dialect.closeFence?.(stamp, move.id);
      return (await messages.hasAny({ tenants: [stamp, leaving(stamp)] })) || inbox.hasAnyOf(stamp);
    });
    return hasAny === true;
  }

  #markDone(move: MoveEnds): void {
    this.#done.set(move.id, true);
    this.finished.next(this.#endsOf(move).to);
  }

  #endsOf({ from, to }: MoveEnds) {
    return {
      from: this.databases.at(from.source, from.placement),
      to: this.databases.at(to.source, to.placement),
      stamp: stampOf(to.snapshot),
    };
  }
}

function switchedMove(source: NamedDataSource, snapshot: TenantSnapshot): MoveEnds | undefined {
  const move = unfinishedMoves(snapshot.record).find(
    (each) => each.switched && each.source === source.name,
  );
  if (!move) return undefined;
  const placement = source.placements.of(snapshot);
  const from = pinAt(source, snapshot, move.other);
  return { id: move.id, from, to: source.pinTo(placement, snapshot) };
}

/** Two addresses may lead to one database, where moving the rows would delete them. */
function areSame(one: OutboxDatabase, other: OutboxDatabase): Promise<boolean> {
  const unusedId = randomBytes(16).toString('hex');
  return one.use('brief', ({ inbox }) =>
    other.use('brief', (tables) => inbox.isSameAs(tables.inbox, unusedId)),
  );
}

async function moveRows(
  old: Tables,
  next: Tables,
  stamp: string,
  handlerMs: number,
): Promise<void> {
  // All leave their queues first, or an instance that has not heard of the move would deliver some.
  for (const end = Date.now() + CLAIMS_WAIT_MS; ; await sleep(CLAIMS_POLL_MS)) {
    await old.messages.restamp(
      { tenants: [stamp], unclaimed: Date.now() < end },
      leaving(stamp),
      handlerMs,
    );
    if (!(await old.messages.hasAny({ tenants: [stamp] }))) break;
  }
  await old.messages.moveTo(next.messages, { from: leaving(stamp), to: stamp });
  await old.inbox.moveTo(next.inbox, stamp);
}
