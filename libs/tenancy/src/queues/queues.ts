// One app's job queues. BullMQ and Bull are optional, so only their types are imported.

import type { TenantManager } from '../provisioning/tenant-manager';
import type { Scoping } from '../scoping/scoping';
import { bullScoping } from './bull';
import { Bullmq } from './bullmq';
import { JobRunner, type RunnerParts } from './job-runner';

export class Queues {
  readonly runner: JobRunner;
  readonly bullmq: Bullmq;
  readonly scopings: readonly Scoping[];

  constructor(parts: RunnerParts, manager: TenantManager) {
    this.runner = new JobRunner(parts);
    this.bullmq = new Bullmq(this.runner);
    this.scopings = [...this.bullmq.scopings, bullScoping(this.runner)];
    manager.afterRemoval.push(({ id }) => this.bullmq.stopSchedulesOf(id));
  }
}
