// Starts the admin API's long work, and answers without waiting for its end.

import { Logger } from '@nestjs/common';
import { outsideContext } from '../../context/context';
import { logFailure } from '../../context/error-log';
import type { Operation } from '../../coordination/operations';
import { withDeadline } from '../../deadline';
import { TenancyError } from '../../errors';
import { examineFleet } from '../../fleet/doctor/doctor';
import type { Examination, Finding } from '../../fleet/doctor/examination';
import type { Runtime } from '../../module/runtime';

/** How long a request waits for an operation's checks, or for its undoing. */
export const WAIT_MS = 10_000;
const MAX_RUNNING = 16;
/** The most findings that a result lists. Its counts have all. */
const MAX_FINDINGS = 200;

interface Started<Progress, Result> {
  operation: Operation<Progress, Result>;
  results: Promise<unknown>;
}

export interface DoctorSummary {
  counts: Partial<Record<Finding['check'], Record<Finding['status'], number>>>;
  /** Failures first, and then warnings. */
  findings: Finding[];
}

type DoctorProgress = { step: string; done: number; total: number };

export function requireRoom({ coordination }: Runtime): void {
  if (coordination.operations.running.length < MAX_RUNNING) return;
  throw new TenancyError(
    'POOL_EXHAUSTED',
    `This instance runs ${MAX_RUNNING} operations already. Wait for one to end, or cancel one.`,
  );
}

/** Resolves once the work has passed its checks. A refusal before that is thrown. */
export async function inBackground<P, R>({ operation, results }: Started<P, R>) {
  const ended = results.catch((error: unknown) => {
    if (!operation.isAccepted) throw error;
    const { state, type, tenantId } = operation.status;
    if (state === 'failed')
      logFailure(`The operation "${type}" failed`, error, tenantId ?? undefined);
  });
  await withDeadline(Promise.race([operation.accepted, ended]), WAIT_MS, () => operation.accept());
  return operation.status;
}

function summaryOf(examination: Examination): DoctorSummary {
  const { findings } = examination;
  const counts: DoctorSummary['counts'] = {};
  for (const { check, status } of findings)
    (counts[check] ??= { ok: 0, warning: 0, failed: 0 })[status]++;
  const having = (wanted: Finding['status']) => findings.filter(({ status }) => status === wanted);
  const listed = [...having('failed'), ...having('warning')]
    .slice(0, MAX_FINDINGS)
    .map((finding) => {
      const shown = examination.shown(finding);
      if (shown.message !== finding.message)
        new Logger('TenancyAdmin').error(JSON.stringify(finding));
      return shown;
    });
  return { counts, findings: listed };
}

export function startDoctor({
  coordination,
  fleet,
}: Runtime): Started<DoctorProgress, DoctorSummary> {
  const { operations, history } = coordination;
  const operation = operations.create<DoctorProgress, DoctorSummary>(history.author(), 'doctor');
  const examine = async () => {
    operation.accept();
    const onProgress = (step: string, done: number, total: number) =>
      operation.report({ step, done, total });
    operation.status.result = summaryOf(
      await examineFleet(fleet, { onProgress, signal: operation.signal }),
    );
  };
  return { operation, results: operation.run(() => outsideContext(examine)) };
}
