// Runs a `@ForEachTenant()` method for each tenant: all of them in this process or, with `once`,
// shared with the other instances.

import { Logger } from '@nestjs/common';
import { asTenant, captureAsyncScope, outsideContext, runInContext } from '../context/context';
import { logFailure } from '../context/error-log';
import type { ForEachPlan, OncePlan } from '../context/for-each-options';
import type { ForEach } from '../context/method-wrapper';
import { eachInParallel } from '../each-in-parallel';
import { hasCode, TenancyError } from '../errors';
import { FLEET_TABLES_ADVICE } from '../tenants/table/fleet-tables';
import type { TenantRegistry } from '../tenants/tenant-registry';
import { isNewTo } from '../tenants/tenant-snapshot';
import { FleetStores } from './fleet-stores';
import { JobWorker } from './job-worker';

const logger = new Logger('Tenancy');

/** How one call has gone in this process. */
interface Tally {
  count: number;
  readonly failures: Map<string, unknown>;
}

export class ForEachRunner implements ForEach {
  readonly #shutdown = new AbortController();
  /** By job: this process's call that has not ended, and the last run in which it took part. */
  readonly #calls = new Map<string, Promise<void>>();
  readonly #lastRuns = new Map<string, string | undefined>();
  readonly #jobs = new Set<string>();

  constructor(
    private readonly registry: TenantRegistry,
    private readonly stores = new FleetStores(),
    private readonly service = 'default',
  ) {}

  /** Checks, at boot, a method that is to run once. */
  declare(caller: string, { name = caller }: OncePlan): void {
    if (this.#jobs.has(name)) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        `Two @ForEachTenant() methods are the job "${name}", so one would be skipped. Give one of them once: { name }.`,
      );
    }
    this.#jobs.add(name);
  }

  async run(
    caller: string,
    { concurrency, once }: ForEachPlan,
    work: () => unknown,
  ): Promise<void> {
    const tally: Tally = { count: 0, failures: new Map() };
    const inCallersScope = captureAsyncScope();
    const runFor = (key: string) => inCallersScope(() => this.#runFor(key, caller, work, tally));
    if (once) await this.#share(caller, once, concurrency, runFor);
    else {
      const active = this.registry.every({ status: 'active' });
      await eachInParallel(active, concurrency, ({ key }) => runFor(key));
    }
    const { count, failures } = tally;
    if (failures.size === 0) return;
    const ids = [...failures.keys()].slice(0, 10).join(', ');
    const message = `${caller} failed for ${failures.size} of ${count} tenants: ${ids}`;
    throw new AggregateError(failures.values(), message);
  }

  /** Claims no more tenants, and resolves when the claimed ones are done. */
  async close(): Promise<void> {
    this.#shutdown.abort();
    await Promise.allSettled(this.#calls.values());
  }

  #share(
    caller: string,
    once: OncePlan,
    concurrency: number,
    work: (key: string) => Promise<void>,
  ) {
    const { registry, stores } = this;
    if (stores.table && !stores.isShared) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        `${caller} is to run once, which needs the fleet tables. ${FLEET_TABLES_ADVICE}`,
      );
    }
    const job = `${this.service}~${once.name ?? caller}`;
    const earlier = this.#calls.get(job);
    if (earlier) return earlier;
    const [lastRun, shutdown] = [this.#lastRuns.get(job), this.#shutdown.signal];
    const plan = { ...once, job, concurrency, lastRun, shutdown, work };
    const worker = new JobWorker(registry, stores.state, plan);
    const call = outsideContext(() => worker.run())
      .then((isOver) => {
        if (!isOver)
          logger.warn(`The app is closing, and leaves the rest of ${caller} to other instances.`);
      })
      .finally(() => {
        this.#calls.delete(job);
        this.#lastRuns.set(job, worker.runId ?? lastRun);
      });
    this.#calls.set(job, call);
    return call;
  }

  async #runFor(key: string, caller: string, work: () => unknown, tally: Tally): Promise<void> {
    const { registry, service } = this;
    let id = key;
    tally.count++;
    try {
      // The tenant is looked up again, since its page may be out of date by now.
      const snapshot = await registry.find(key);
      // A store that cannot be written never says that this service has finished.
      const isReady = snapshot && !(registry.store.update && isNewTo(service, snapshot));
      if (!isReady || snapshot.tenant.status !== 'active') return void tally.count--;
      id = snapshot.tenant.id;
      await runInContext(asTenant(snapshot), work);
    } catch (error) {
      if (hasCode(error, 'TENANT_SUSPENDED')) return;
      tally.failures.set(id, error);
      logFailure(`${caller} failed`, error, id);
    }
  }
}
