// The `doctor` command: examines the fleet, and prints the findings.

import { examineFleet } from '../fleet/doctor/doctor';
import { CHECKS, type Finding } from '../fleet/doctor/examination';
import { type Action, EXIT } from './command';
import { table } from './terminal';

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
  const { findings } = await examineFleet(runtime.fleet, {
    onProgress: (step, done, total) => terminal.progress(step)(done, total),
  });
  const ok = findings.every(({ status }) => status !== 'failed');
  return { data: { ok, findings }, text: describe(findings), exitCode: ok ? EXIT.ok : EXIT.failed };
};
