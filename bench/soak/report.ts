import { attemptsOf, CHECKS, type Evidence, heapLevels, megabytes } from './checks';
import type { Step } from './drive';
import { APPS, ROWS_WRITTEN, wayOf, WAYS } from './plan';
import { ACKNOWLEDGED, ON_REPLICA, SUCCEEDED } from './protocol';

export interface Report {
  figures: Record<string, number | string>;
  checks: { name: string; violations: number; examples: string[] }[];
}

const MAX_EXAMPLES = 5;

/** One figure for each kind of promotion and each way to the primary. */
function timesToFirstWrite(steps: Step[]): Report['figures'] {
  const figures: Report['figures'] = {};
  const promotions = steps.filter(({ promotion }) => promotion);
  for (const fault of new Set(promotions.map((step) => step.fault))) {
    for (const way of WAYS) {
      const times = promotions
        .filter((step) => step.fault === fault)
        .flatMap(({ promotion }) => promotion?.msToFirstWrite ?? [])
        .filter((_, index) => wayOf(index % APPS.length) === way)
        .sort((a, b) => a - b);
      const middle = times.slice(
        Math.floor((times.length - 1) / 2),
        Math.floor(times.length / 2) + 1,
      );
      const median = Math.round(middle.reduce((a, b) => a + b) / middle.length);
      figures[`median and most to the first write, by ${way}, when ${fault}`] =
        `${median} and ${times.at(-1)} ms`;
    }
  }
  return figures;
}

export function reportOn(evidence: Evidence, seconds: number): Report {
  const { plan, roster, steps, entries } = evidence;
  const attempts = attemptsOf(evidence);
  const having = (bit: number, among = attempts) => among.filter(({ outcome }) => outcome & bit);
  const writes = attempts.filter(({ kind }) => ROWS_WRITTEN[kind] > 0);
  const inDoubt = writes.filter(({ outcome }) => !(outcome & ACKNOWLEDGED));
  const ownReads = having(SUCCEEDED, writes).filter(({ kind }) => kind !== 'write');

  const figures: Report['figures'] = {
    engine: plan.engine,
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
    'messages delivered': evidence.receipts.length,
    "reads after one's own write": ownReads.length,
    'of those, on a replica': having(ON_REPLICA, ownReads).length,
    promotions: steps.filter(({ promotion }) => promotion).length,
    'of those, with the other replica ahead': steps.filter(
      ({ promotion }) => promotion?.replicaWasAhead,
    ).length,
    ...timesToFirstWrite(steps),
    moves: evidence.pausesMs.length,
    'longest pause of a move': `${Math.max(0, ...evidence.pausesMs)} ms`,
  };
  for (const app of APPS) {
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
