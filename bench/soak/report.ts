import { attemptsOf, CHECKS, type Evidence, heapLevels, megabytes } from './checks';
import { ROWS_WRITTEN } from './plan';
import { ACKNOWLEDGED, ON_REPLICA, SUCCEEDED } from './protocol';

export interface Report {
  figures: Record<string, number | string>;
  checks: { name: string; violations: number; examples: string[] }[];
}

const MAX_EXAMPLES = 5;

export function reportOn(evidence: Evidence, seconds: number): Report {
  const { plan, roster, steps, entries } = evidence;
  const attempts = attemptsOf(evidence);
  const having = (bit: number, among = attempts) => among.filter(({ outcome }) => outcome & bit);
  const writes = attempts.filter(({ kind }) => ROWS_WRITTEN[kind] > 0);
  const inDoubt = writes.filter(({ outcome }) => !(outcome & ACKNOWLEDGED));
  const ownReads = having(SUCCEEDED, writes).filter(({ kind }) => kind !== 'write');

  const figures: Report['figures'] = {
    seed: plan.seed,
    seconds: Math.round(seconds),
    tenants: roster,
    faults: steps.filter(({ happened }) => happened).length,
    operations: attempts.length,
    succeeded: having(SUCCEEDED).length,
    'acknowledged writes': writes.length - inDoubt.length,
    'failed writes': inDoubt.length,
    'failed writes that were committed': inDoubt.filter(({ rows }) => rows > 0).length,
    'rows checked': entries.length,
    "reads after one's own write": ownReads.length,
    'of those, on a replica': having(ON_REPLICA, ownReads).length,
  };
  for (const app of [0, 1]) {
    figures[`heap of app ${app + 1}`] = heapLevels(evidence, app).map(megabytes).join(' to ');
  }
  for (const { fault, failures } of steps) {
    for (const { code } of failures) {
      const name = `${code} while ${fault}`;
      figures[name] = Number(figures[name] ?? 0) + 1;
    }
  }
  const checks = Object.entries(CHECKS).map(([name, check]) => {
    const found = check(attempts, evidence);
    return { name, violations: found.length, examples: found.slice(0, MAX_EXAMPLES) };
  });
  return { figures, checks };
}

export function format({ figures, checks }: Report): string {
  return [
    ...Object.entries(figures).map(([name, value]) => `${String(value).padStart(22)}  ${name}`),
    '',
    ...checks.flatMap(({ name, violations, examples }) => [
      violations === 0 ? `ok      ${name}` : `FAILED  ${name} (${violations})`,
      ...examples.map((example) => `          ${example}`),
    ]),
  ].join('\n');
}
