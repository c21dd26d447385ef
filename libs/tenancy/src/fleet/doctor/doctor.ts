// Examines the fleet as this service sees it: every placement, the migrations, moves, other services
// and leftovers. The `doctor` command and the admin API both run it. It changes nothing.

import { eachInParallel } from '../../each-in-parallel';
import { hasCode } from '../../errors';
import { isListed, requireNotLeft } from '../../provisioning/departure';
import { inParallel } from '../../provisioning/in-parallel';
import { refuseRespelling } from '../../provisioning/name-case';
import type { ServiceDescription } from '../../provisioning/other-services';
import { pinnedToSource } from '../../provisioning/placement-setup';
import { NOT_SET_UP } from '../../provisioning/tenant-faults';
import { requireUnused } from '../../provisioning/vacancy';
import type { NamedDataSource, Pinned } from '../../sources/named-data-source';
import { UnreadableTenant } from '../../tenants/tenant-pages';
import { isNewTo, type TenantSnapshot } from '../../tenants/tenant-snapshot';
import type { Fleet } from '../fleet';
import { Examination } from './examination';
import { examineLeftovers } from './leftovers';
import { SharedPlacements } from './shared-placements';

export interface DoctorOptions {
  /** `Examining` counts tenants, and `Migrations` placements. */
  onProgress: (step: 'Examining' | 'Migrations', done: number, total: number) => void;
  signal?: AbortSignal;
}

class Doctor {
  readonly #examination: Examination;
  readonly #shared: SharedPlacements;
  /** One placement for each database and login, for the outbox's check. */
  readonly #byLogin = new Map<string, Pinned>();

  constructor(
    private readonly fleet: Fleet,
    private readonly others: ServiceDescription[],
    private readonly options: DoctorOptions,
  ) {
    this.#examination = new Examination(options.signal);
    this.#shared = new SharedPlacements(others);
  }

  async run(): Promise<Examination> {
    const examination = this.#examination;
    const { concurrency } = this.fleet.parts.provisioner.options;
    await eachInParallel(this.#placements(), concurrency, async (pinned) => {
      await examination.examine(pinned);
      if (pinned.snapshot && pinned.placement.isolation !== 'row') await this.#examineOwner(pinned);
    });
    await this.#examineMigrations();
    for (const { subject, status, problem } of examination.drift.found())
      examination.note('migrations', subject, status, problem);
    await this.#examineOutbox();
    this.#shared.report(examination);
    await examineLeftovers(this.fleet.parts, examination);
    return examination;
  }

  /** One pinned data source for each placement. It examines each tenant's record on the way. */
  async *#placements(): AsyncGenerator<Pinned> {
    const { registry, sources, provisioner } = this.fleet.parts;
    const seen = new Set<string>();
    const inUse = new Set<NamedDataSource>();
    const isNew = (pinned: Pinned) => {
      const { source, placement } = pinned;
      inUse.add(source);
      if (provisioner.placementSetup.outbox)
        this.#byLogin.set(`${source.name} ${placement.primary.key}`, pinned);
      return seen.size < seen.add(`${placement.id} ${placement.primary.key}`).size;
    };
    const { total } = await registry.page({ limit: 0 });
    let done = 0;
    for await (const tenant of registry.every()) {
      this.options.signal?.throwIfAborted();
      yield* (await this.#examineTenant(tenant)).filter(isNew);
      this.options.onProgress('Examining', ++done, Math.max(done, total));
    }
    for (const source of sources.all()) {
      const [{ isolation }, pinned] = [source.options, pinnedToSource(source)];
      if (isolation === undefined || isolation === 'row') yield* [pinned].filter(isNew);
      else if (!inUse.has(source)) await this.#examination.reach(pinned);
    }
  }

  /** Resolves to the tenant's valid placements, and reports the others. */
  async #examineTenant(snapshot: TenantSnapshot | UnreadableTenant): Promise<Pinned[]> {
    const examination = this.#examination;
    if (snapshot instanceof UnreadableTenant) {
      const { id, error } = snapshot;
      examination.note('tenants', { dataSource: null, tenantId: id }, 'failed', { error });
      return [];
    }
    const { id: tenantId, status } = snapshot.tenant;
    if (status === 'provisioning') {
      const advice =
        'It is being created, or that was cut short. If so, create or import it again, or remove it.';
      examination.note('tenants', { dataSource: null, tenantId }, 'warning', advice);
      return [];
    }
    const allPinned: Pinned[] = [];
    for (const source of this.fleet.parts.sources.all().filter(({ isolated }) => isolated)) {
      const subject = { dataSource: source.name, tenantId };
      try {
        const pinned = source.pinnedFor(snapshot);
        await refuseRespelling(pinned).catch((error: unknown) => {
          // A server that does not answer is reported with the connections.
          if (hasCode(error, 'TENANT_EXISTS', 'TENANT_INVALID')) throw error;
        });
        allPinned.push(pinned);
        this.#shared.compare(pinned);
        if (pinned.placement.isolation === 'row') await this.#examineOwner(pinned);
      } catch (error) {
        examination.note('tenants', subject, 'failed', { error });
      }
    }
    await this.#examineMoves(snapshot);
    return allPinned;
  }

  /** Reports a tenant that this service cannot serve in a placement, or whose data is not all its own. */
  async #examineOwner(pinned: Pinned): Promise<void> {
    const { ownership, faults, options } = this.fleet.parts.provisioner;
    const { source, placement } = pinned;
    const snapshot = pinned.snapshot as TenantSnapshot;
    const subject = { dataSource: source.name, tenantId: snapshot.tenant.id };
    const note = this.#examination.note.bind(this.#examination, 'tenants', subject);
    const isNew = isNewTo(options.service, snapshot);
    const find = async () => {
      if (isNew) await requireUnused(pinned, options.service);
      else if (isListed(pinned)) await requireNotLeft(pinned);
      if (!isNew && placement.isolation !== 'row')
        await ownership.require(pinned, 'dropped', this.others);
    };
    try {
      if (await this.#examination.reach(pinned)) await find();
    } catch (error) {
      // What a server refuses is reported with the connections.
      if (hasCode(error, 'TENANT_EXISTS', 'TENANT_INVALID')) return note('failed', { error });
    }
    const fault = faults.of(snapshot, source);
    if (fault) note('failed', fault);
    else if (isNew) note('warning', NOT_SET_UP);
    else note('ok');
  }

  async #examineMoves(snapshot: TenantSnapshot): Promise<void> {
    const { mover } = this.fleet.parts.transfer;
    const { id } = snapshot.tenant;
    for (const { source, switched } of mover.movesOf(snapshot)) {
      const subject = { dataSource: source, tenantId: id };
      // A placement that is out of reach is reported with the connections.
      const state = await mover.stateOf(snapshot.key).catch(() => 'interrupted');
      const left = switched
        ? 'after its switch. Its logs and triggers may be left in the old placement'
        : 'before its switch. A partial copy may be left, and writes are still being logged';
      const advice = `A move was interrupted ${left}. Run it again, or run "tenancy clean-up ${id}".`;
      if (state === 'running')
        this.#examination.note('moves', subject, 'warning', 'It is being moved.');
      else if (state) this.#examination.note('moves', subject, 'failed', advice);
    }
  }

  async #examineMigrations(): Promise<void> {
    const onProgress = (done: number, total: number) =>
      this.options.onProgress('Migrations', done, total);
    for (const result of await this.fleet.parts.migrator.statusUntil(this.options.signal, {
      onProgress,
    })) {
      const { tenantId, dataSource, status, migrations, error } = result;
      const subject = { dataSource, tenantId };
      const pending = `Pending: ${migrations.join(', ')}. Run "tenancy migrate".`;
      if (status === 'current') this.#examination.note('migrations', subject, 'ok');
      else this.#examination.note('migrations', subject, 'failed', error ? { error } : pending);
    }
    this.options.signal?.throwIfAborted();
  }

  /** Reports each database and login that lacks the outbox's tables. */
  async #examineOutbox(): Promise<void> {
    const { placementSetup, options } = this.fleet.parts.provisioner;
    await inParallel([...this.#byLogin.values()], options.concurrency, async (pinned) => {
      if (
        !(await this.#examination.reach(pinned)) ||
        (await placementSetup.outbox?.isMigrated(pinned))
      )
        return;
      const { source, placement } = pinned;
      const tenantId = (placement.isolation === 'database' && placement.tenantId) || null;
      const advice = `The outbox's tables are missing or behind. Run "tenancy migrate", or leave the data source out of TenancyOutboxModule's dataSources.`;
      this.#examination.note('migrations', { dataSource: source.name, tenantId }, 'failed', advice);
    });
  }
}

export async function examineFleet(fleet: Fleet, options: DoctorOptions): Promise<Examination> {
  return new Doctor(fleet, await fleet.services.others(), options).run();
}
