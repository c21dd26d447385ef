// The view of the fleet's migrations: the latest run with its progress and failures, and earlier runs.

import { call } from './api.mjs';
import { breakdown, ranking } from './charts.mjs';
import { openForm } from './dialog.mjs';
import { el } from './dom.mjs';
import { number, time } from './format.mjs';
import { latest, nextPollMs, statusOf, timeTaken, TITLES } from './operations.mjs';
import {
  badge,
  button,
  card,
  empty,
  heading,
  live,
  muted,
  table,
  tenantLink,
  toneOf,
} from './widgets.mjs';

/** @typedef {import('../../../../provisioning/migration-progress.js').MigrationSummary} Summary */
/** @typedef {import('./operations.mjs').Operation<Summary>} Run */

/** @type {(limit: number) => Promise<Run[]>} */
export const latestRuns = (limit) => latest('migrate,revert,status', limit);

/** @param {Run} run */
export function summaryOf(run) {
  const shares = Object.entries(run.result?.counts ?? {})
    .sort(([a], [b]) => a.localeCompare(b))
    .map(([label, value]) => ({
      label,
      value,
      tone: label === 'current' ? 'calm' : toneOf(label),
    }));
  return [statusOf(run), shares.length > 0 && breakdown(shares, run.progress?.total)];
}

/** @param {Run} run */
function detailsOf({ type, result }) {
  const byName = Object.entries(result?.migrations ?? {});
  const [failures, failed] = [result?.failures ?? [], result?.counts.failed ?? 0];
  const rows = failures.map(({ tenantId, dataSource, error }) => [
    tenantLink(tenantId),
    dataSource,
    error,
  ]);
  return [
    byName.length > 0 && [
      el(
        'h3',
        {},
        `Placements in which each ${type === 'status' ? 'is pending' : type === 'revert' ? 'was undone' : 'ran'}`,
      ),
      ranking(byName.map(([label, value]) => ({ label, value }))),
    ],
    failed > 0 && [
      el('h3', {}, 'Failures'),
      table('Failures', ['Tenant', 'Data source', 'Error'], rows),
      failed > failures.length &&
        el('p', {}, muted(`These are the first ${failures.length} of ${number(failed)}.`)),
    ],
  ];
}

/** @param {Run[]} runs */
function render(runs) {
  if (runs.length === 0)
    return card(
      'Latest',
      empty(
        'No migrations were run or checked in the last seven days. Check for pending ones to begin.',
      ),
    );
  const shown = runs.filter((run, index) => index === 0 || run.state === 'running');
  const rows = runs
    .filter((run) => !shown.includes(run))
    .map((run) => [
      time(run.startedAt),
      TITLES[run.type],
      run.service,
      run.actor ?? muted('-'),
      badge(run.state),
      Object.entries(run.result?.counts ?? {})
        .map(([status, count]) => `${number(count)} ${status}`)
        .join(', '),
      timeTaken(run),
    ]);
  return [
    shown.map((run) =>
      card(run.state === 'running' ? 'Running' : 'Latest', summaryOf(run), detailsOf(run)),
    ),
    rows.length > 0 &&
      card(
        'Earlier',
        table(
          'Earlier runs',
          ['When', 'What', 'Service', 'Who', 'State', 'Placements', 'Time#'],
          rows,
        ),
      ),
  ];
}

/** @param {import('./widgets.mjs').View} view */
export function migrationsView(view) {
  const runs = live(view, () => latestRuns(20), render, nextPollMs);
  /** @param {string} type */
  const start = (type) => call('POST', `operations/${type}`, {}).then(runs.refresh);
  const confirmRun = () =>
    openForm({
      title: 'Run migrations',
      content: el(
        'p',
        {},
        `This runs the pending migrations of ${view.fleet.service} for all tenants. It goes on if you close the page.`,
      ),
      action: 'Run',
      submit: () => start('migrate'),
    });
  return [
    heading(
      'Migrations',
      button('Check for pending', () => start('status')),
      button('Run migrations…', confirmRun, { kind: 'primary' }),
    ),
    runs.node,
  ];
}
