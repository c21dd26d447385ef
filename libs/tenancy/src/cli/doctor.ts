// The `doctor` command: examines every placement, checks migrations and moves, and prints the findings.

import { describeError, hasCode } from '../errors';
import type { Runtime } from '../module/runtime';
import { inParallel } from '../provisioning/in-parallel';
import { refuseRespelling } from '../provisioning/name-case';
import { pinnedToSource } from '../provisioning/placement-setup';
import type { Pinned } from '../sources/named-data-source';
import { type Action, EXIT } from './command';
import { CHECKS, Examination, type Finding } from './examination';
import { table } from './terminal';

/** One pinned data source for each placement. A tenant that has no valid placement is reported. */
async function placementsOf(runtime: Runtime, examination: Examination): Promise<Pinned[]> {
  const allPinned = new Map<string, Pinned>();
  const add = (pinned: Pinned) => {
    const key = `${pinned.placement.id} ${pinned.placement.primary.key}`;
    if (!allPinned.has(key)) allPinned.set(key, pinned);
  };
  const sources = runtime.sources.all();
  for (const snapshot of await runtime.registry.list()) {
    const { id: tenantId, status } = snapshot.tenant;
    if (status === 'provisioning') {
      const advice =
        'It is being created, or that was cut short. If so, create or import it again, or remove it.';
      examination.note('tenants', { dataSource: null, tenantId }, 'warning', advice);
      continue;
    }
    for (const source of sources.filter(({ isolated }) => isolated)) {
      const subject = { dataSource: source.name, tenantId };
      try {
        const pinned = source.pinnedFor(snapshot);
        await refuseRespelling(pinned).catch((error: unknown) => {
          // A server that does not answer is reported with the connections.
          if (hasCode(error, 'TENANT_EXISTS', 'TENANT_INVALID')) throw error;
        });
        add(pinned);
        examination.note('tenants', subject, 'ok');
      } catch (error) {
        examination.note('tenants', subject, 'failed', describeError(error));
      }
    }
  }
  for (const source of sources) {
    const unseen = ![...allPinned.values()].some((pinned) => pinned.source === source);
    const { isolation } = source.options;
    if (isolation === undefined || isolation === 'row') add(pinnedToSource(source));
    else if (unseen) await examination.reach(pinnedToSource(source));
  }
  return [...allPinned.values()];
}

/** Reports each tenant whose record shows a move. */
async function examineMoves(
  { registry, transfer: { mover } }: Runtime,
  examination: Examination,
): Promise<void> {
  for (const snapshot of await registry.list()) {
    for (const { source, switched } of mover.movesOf(snapshot)) {
      const { id } = snapshot.tenant;
      const subject = { dataSource: source, tenantId: id };
      // A placement that is out of reach is reported with the connections.
      const state = await mover.stateOf(snapshot.key).catch(() => 'interrupted');
      const left = switched
        ? 'after its switch. Its logs and triggers may be left in the old placement'
        : 'before its switch. A partial copy may be left, and writes are still being logged';
      if (state === 'running') examination.note('moves', subject, 'warning', 'It is being moved.');
      else if (state)
        examination.note(
          'moves',
          subject,
          'failed',
          `A move was interrupted ${left}. Run it again, or run "tenancy clean-up ${id}".`,
        );
    }
  }
}

/** Reports each database and login that lacks the outbox's tables. */
async function examineOutbox(
  { provisioner }: Runtime,
  allPinned: Pinned[],
  examination: Examination,
): Promise<void> {
  const { outbox } = provisioner.placementSetup;
  if (!outbox) return;
  const nameOf = ({ source, placement }: Pinned) => `${source.name} ${placement.primary.key}`;
  const byLogin = new Map(allPinned.map((pinned) => [nameOf(pinned), pinned]));
  await inParallel([...byLogin.values()], provisioner.options.concurrency, async (pinned) => {
    if (!(await examination.reach(pinned)) || (await outbox.isMigrated(pinned))) return;
    const { source, placement } = pinned;
    const tenantId = (placement.isolation === 'database' && placement.tenantId) || null;
    const advice = `The outbox's tables are missing or behind. Run "tenancy migrate", or leave the data source out of TenancyOutboxModule's dataSources.`;
    examination.note('migrations', { dataSource: source.name, tenantId }, 'failed', advice);
  });
}

function describe(findings: Finding[]): string {
  const summary = CHECKS.map((check) => {
    const counts = (['ok', 'warning', 'failed'] as const)
      .map((status) => ({
        status,
        count: findings.filter((each) => each.check === check && each.status === status).length,
      }))
      .filter(({ count }) => count > 0)
      .map(({ status, count }) => `${count} ${status}`);
    return [check, counts.join(', ') || 'nothing to check'];
  });
  const rows = findings
    .filter(({ status }) => status !== 'ok')
    .map(({ status, check, dataSource, tenantId, message = '' }) => [
      status,
      check,
      dataSource ?? '-',
      tenantId ?? '-',
      message,
    ]);
  const details = table(['STATUS', 'CHECK', 'SOURCE', 'TENANT', 'DETAIL'], rows);
  return table(['CHECK', 'RESULT'], summary) + (rows.length > 0 ? `\n\n${details}` : '');
}

export const doctor: Action = async ({ runtime, terminal }) => {
  const examination = new Examination();
  const allPinned = await placementsOf(runtime, examination);
  const progress = terminal.progress('Examining');
  let done = 0;
  await inParallel(allPinned, runtime.provisioner.options.concurrency, async (pinned) => {
    await examination.examine(pinned);
    progress(++done, allPinned.length);
  });
  const states = await runtime.migrator.status({ onProgress: terminal.progress('Migrations') });
  for (const { tenantId, dataSource, status, migrations, error } of states) {
    const subject = { dataSource, tenantId };
    const pending = `Pending: ${migrations.join(', ')}. Run "tenancy migrate".`;
    if (status === 'current') examination.note('migrations', subject, 'ok');
    else examination.note('migrations', subject, 'failed', error ?? pending);
  }
  await examineOutbox(runtime, allPinned, examination);
  await examineMoves(runtime, examination);
  const { findings } = examination;
  const ok = findings.every(({ status }) => status !== 'failed');
  return { data: { ok, findings }, text: describe(findings), exitCode: ok ? EXIT.ok : EXIT.failed };
};
