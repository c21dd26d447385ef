// Moves one tenant in one data source: notes the move in its record, makes the new placement, logs
// changes, copies, and cuts over. Until the fence closes, the old placement has all of its data.

import { randomBytes } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { Logger } from '@nestjs/common';
import type { Encoding } from '../engines/inventory';
import { copyId } from '../engines/transfer/names';
import { nameOf } from '../engines/transfer/tables';
import { describeError, TenancyError, withoutPasswords } from '../errors';
import { withAdminSession } from '../provisioning/admin-session';
import { markDone } from '../provisioning/placement-marker';
import { migrationStateIn } from '../provisioning/schema-changes';
import { refusal } from '../provisioning/tenant-data';
import { type OpenSession, TransferSessions } from '../provisioning/transfer-sessions';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import type { TenantPlacement, TenantRecord } from '../tenants/tenant';
import { isSameTenant, snapshotOf, type TenantSnapshot } from '../tenants/tenant-snapshot';
import {
  moveBeforeSwitch,
  statedPlacement,
  unfinishedMoves,
  withMove,
  withSwitch,
} from '../tenants/unfinished-moves';
import { loggedTables } from './changed-rows';
import { differencesAfterSwitch } from './comparing';
import { Copier, prepareTables } from './copying';
import { Cutover } from './cutover';
import { requireCurrent, requireLogin, requireOpenFence } from './move-checks';
import { beingMoved, changeRecord, pinAt } from './move-records';
import { Numbers } from './numbers';
import { type Route, routeBetween } from './route';
import { checkRoute, requireEmpty } from './row-checks';
import { SchemaWatch } from './schema-watch';
import { decide, forget, tidyUp, type TransferParts } from './settling';
import type { MoveOptions, MoveResult, TransferProgress } from './transfer-options';

const DEFAULT_MAX_PAUSE_MS = 1_000;

const logger = new Logger('Tenancy');

/** A move that has passed its checks. */
export interface PlannedMove {
  readonly source: NamedDataSource;
  readonly tenant: TenantSnapshot;
  readonly placement: TenantPlacement;
  readonly tables: MoveResult['tables'];
  readonly encoding: Encoding;
  /** The new placement has its tables already, so its keys and shared rows have been checked. */
  readonly isRouteChecked: boolean;
}

export class Move {
  readonly #id = randomBytes(8).toString('hex');
  /** The connections that do the work. Cancelling closes them. */
  readonly #work = new TransferSessions();
  /** The connections whose locks show that this move is alive, in the old and the new placement. */
  readonly #presence = { old: new TransferSessions(), next: new TransferSessions() };
  #rows = 0;
  #route: Route | undefined;
  #cutover: Cutover | undefined;

  constructor(
    private readonly parts: TransferParts,
    private readonly plan: PlannedMove,
    private readonly options: MoveOptions & { signal: AbortSignal },
  ) {}

  /** The caller must call `end` after it. */
  async run(): Promise<MoveResult> {
    const { parts, plan } = this;
    const { signal } = this.options;
    const cancel = () => this.#work.close();
    signal.addEventListener('abort', cancel);
    try {
      signal.throwIfAborted();
      await this.#hold(this.#presence.old, pinAt(plan.source, plan.tenant), this.#id);
      await this.#copyAndSwitch();
    } catch (error) {
      const cause: unknown = signal.aborted ? signal.reason : error;
      this.#work.close();
      // The fence may have closed all the same.
      const isClosed = await decide(parts, plan.tenant.key, this.#id).catch((why: unknown) => {
        throw this.#cutover?.pausedAt ? inDoubt(plan.tenant.tenant.id, why) : cause;
      });
      if (!isClosed) throw cause;
    } finally {
      signal.removeEventListener('abort', cancel);
    }
    return this.#finish();
  }

  /** Undoes a move that has failed, and takes any move out of the record. It never rejects. */
  async end(result: MoveResult | undefined): Promise<void> {
    const { key, tenant } = this.plan.tenant;
    try {
      if (!result) {
        this.#presence.next.close();
        await decide(this.parts, key, this.#id);
        await tidyUp(this.parts, key, this.#id, false);
      }
      if (!result?.warning) await forget(this.parts, key, this.#id);
    } catch (cause) {
      logger.error(leftOver(tenant.id, cause));
    }
    for (const sessions of Object.values(this.#presence)) sessions.close();
  }

  async #copyAndSwitch(): Promise<void> {
    const { plan, options } = this;
    const id = this.#id;
    const route = (this.#route = await this.#prepare(await this.#record()));
    const { source, target, legs, old } = route;
    const tables = loggedTables(route);

    const lifted = await prepareTables(route);
    await source.fence.install(id, tables, old.sequences);
    await source.moves.startLogs(id, tables);
    const watch = new SchemaWatch(id, route);
    await watch.start();
    const { outbox } = this.parts.provisioner.placementSetup;
    const ends = { id, from: source.pinned, to: target.pinned };
    await outbox?.prepareMove(ends);
    const numbers = new Numbers(route);
    await numbers.start();

    const copier = new Copier(id, route);
    this.#report('copying');
    await copier.copyAll((count) => {
      this.#rows += count;
      this.#report('copying');
    });
    this.#report('verifying');
    await target.analyze(legs.map(({ to }) => to));
    const comparingMs = await copier.verify();

    await target.fence.open();
    if (target.pinned.placement.isolation !== 'row')
      await withAdminSession(target.pinned, {}, markDone);
    this.#cutover = new Cutover(route, copier, numbers, {
      id,
      comparingMs,
      lifted,
      maxPauseMs: options.maxPauseMs ?? DEFAULT_MAX_PAUSE_MS,
      signal: options.signal,
      report: (step) => this.#report(step),
      watch,
    });
    await this.#cutover.run();
    this.#report('switching');
    await outbox?.closeFence(ends);
    await changeRecord(this.parts.registry, plan.tenant.key, (record) => withSwitch(record, id));
  }

  /** Notes the move in the tenant's record. Resolves to the tenant as the store gives it back. */
  #record(): Promise<TenantSnapshot> {
    const { source, tenant, placement: other } = this.plan;
    const { registry, provisioner } = this.parts;
    const add = (record: TenantRecord): TenantRecord => {
      const stated = [record, tenant.record].map((each) => statedPlacement(each, source.name));
      const isAsChecked =
        isSameTenant(tenant, snapshotOf(record)) && isDeepStrictEqual(stated[0], stated[1]);
      if (!isAsChecked || unfinishedMoves(record).some((move) => move.source === source.name))
        throw beingMoved(record.id);
      return withMove(record, {
        id: this.#id,
        source: source.name,
        switched: false,
        other: structuredClone(other),
      });
    };
    return provisioner.withTenantLock(tenant.key, () => changeRecord(registry, tenant.key, add));
  }

  async #prepare(tenant: TenantSnapshot): Promise<Route> {
    const dataSource = this.plan.source;
    this.#report('preparing');
    // The store has resolved any reference to a secret.
    const placement = moveBeforeSwitch(tenant.record, dataSource.name)?.other;
    if (!placement)
      throw refusal(
        'The tenant store does not keep all entries of dataSources, which a move needs.',
      );
    const [from, to] = [pinAt(dataSource, tenant), pinAt(dataSource, tenant, placement)];
    const source = await this.#work.open(from);
    await requireOpenFence(source);
    await this.#keepMigrationsOut(source, this.#id, `The tenant "${tenant.tenant.id}"`);
    await this.parts.provisioner.setup.buildForMove(to, this.#id, this.plan.encoding);
    await requireLogin(to);
    await this.#hold(this.#presence.next, to, copyId(this.#id));
    const target = await this.#work.open(to);
    if ((await target.moves.list()).includes(this.#id))
      throw refusal(
        'The new placement is the old one under another address. Use TenantManager.update() to change an address.',
      );
    const route = await routeBetween(source, target);
    // Undoing deletes all of the tenant's rows there, so there must be none.
    if (to.placement.isolation === 'row') await requireEmpty(target, route.next.own);
    if (!this.plan.isRouteChecked) await checkRoute(route);
    await this.#keepMigrationsOut(target, copyId(this.#id), 'The new placement');
    return route;
  }

  async #hold(sessions: TransferSessions, pinned: Pinned, id: string): Promise<void> {
    await (await sessions.open(pinned)).moves.hold(id);
  }

  #keepMigrationsOut({ pinned, moves }: OpenSession, id: string, place: string): Promise<void> {
    return withAdminSession(pinned, { exclusive: true }, async (admin) => {
      requireCurrent(pinned, await migrationStateIn(admin, {}), place);
      await moves.create(id);
    });
  }

  async #finish(): Promise<MoveResult> {
    const { source, tenant, tables } = this.plan;
    const dropOld = this.options.dropOld === true;
    const pauseMs = Math.round(performance.now() - (this.#cutover?.pausedAt ?? 0));
    const result = { dataSource: source.name, status: 'moved' as const, tables, pauseMs };
    this.#presence.old.close();
    try {
      this.#report('cleaningUp');
    } catch {
      // It is too late to cancel.
    }
    let differences: string[];
    try {
      differences = await this.#checkAfterSwitch();
      if (differences.length === 0) await tidyUp(this.parts, tenant.key, this.#id, dropOld);
    } catch (cause) {
      const warning = leftOver(tenant.tenant.id, cause);
      logger.warn(warning);
      return { ...result, droppedOld: false, warning };
    }
    if (differences.length > 0) throw differs(tenant.tenant.id, differences);
    return { ...result, droppedOld: dropOld };
  }

  /** Resolves to the names of the tables that were not what the tenant was switched to. */
  async #checkAfterSwitch(): Promise<string[]> {
    const [route, cutover] = [this.#route, this.#cutover] as [Route, Cutover];
    const spare = new TransferSessions();
    // A cancellation or a failure at the switch has closed the move's connections.
    const usable = async (session: OpenSession) => {
      if (session.isUsable()) return session;
      const fresh = await spare.open(session.pinned);
      // This tells the session whether Citus has tables on workers.
      await fresh.inventory();
      return fresh;
    };
    const compare = async () => {
      const source = await usable(route.source);
      // The pause's note goes first, so that a difference needs no write to be remembered.
      await source.moves.setCompared(this.#id, false);
      const [copy] = await Promise.all([cutover.checksums(), source.fence.seal()]);
      const differences = await differencesAfterSwitch({ ...route, source }, copy);
      if (differences.length === 0) await source.moves.setCompared(this.#id, true);
      return differences;
    };
    const { lifted } = cutover.terms;
    const validate = async () => (await usable(route.target)).schema?.validate(lifted);
    try {
      const differences = await compare().catch(failed('Its tables could not be compared'));
      const names = lifted.map(({ name, table }) => `"${name}" of "${nameOf(table)}"`).join(', ');
      if (differences.length === 0 && lifted.length > 0)
        await validate().catch(failed(`Run VALIDATE CONSTRAINT for ${names}, which failed`));
      return differences;
    } finally {
      spare.close();
      this.#work.close();
    }
  }

  #report(step: TransferProgress['step']): void {
    const { source, tables } = this.plan;
    const counted = tables.reduce((sum, { rows }) => sum + rows, 0);
    const isCopied = step !== 'preparing' && step !== 'copying';
    const totalRows = isCopied ? this.#rows : Math.max(counted, this.#rows);
    this.options.onProgress?.({ dataSource: source.name, step, rows: this.#rows, totalRows });
  }
}

const failed = (what: string) => (cause: unknown) =>
  Promise.reject(new Error(`${what}: ${describeError(cause)}`, { cause }));

function differs(tenantId: string, tables: string[]): TenancyError {
  return new TenancyError(
    'DATA_SOURCE_UNAVAILABLE',
    `The tenant "${tenantId}" is served from its new placement, but its old one has other data in ${tables.slice(0, 10).join(', ')}. Something changed that past the move's triggers. The old data stays. Take over what is missing, and then run "tenancy clean-up ${tenantId} --drop-old --force".`,
    { outcomeUnknown: true },
  );
}

function inDoubt(tenantId: string, cause: unknown): TenancyError {
  return new TenancyError(
    'DATA_SOURCE_UNAVAILABLE',
    `The move of the tenant "${tenantId}" lost a server at its switch. The tenant is whole in one placement. Run the move again to finish it.`,
    { cause, outcomeUnknown: true },
  );
}

function leftOver(tenantId: string, cause: unknown): string {
  return withoutPasswords(
    `The move of the tenant "${tenantId}" could not clean up: ${describeError(cause)}. Run "tenancy clean-up ${tenantId}".`,
  );
}
