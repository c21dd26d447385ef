// The first view: the tenants, the load on all instances, and the latest migrations and findings.

import { call } from './api.mjs';
import { bar, barList, legend, lineChart, ranking } from './charts.mjs';
import * as doctor from './doctor.mjs';
import { el } from './dom.mjs';
import { counted, duration, number } from './format.mjs';
import * as migrations from './migrations.mjs';
import { nextPollMs } from './operations.mjs';
import { badge, card, empty, heading, live, muted, table, tenantLink, toneOf } from './widgets.mjs';

/** @typedef {import('../../fleet.controller.js').FleetLoad} FleetLoad */
/** @typedef {FleetLoad['instances'][number]} Instance */

const SAMPLE_MS = 5_000;
const MAX_ROWS = 12;
const MAX_SERIES = 6;

/** @param {import('../../fleet.controller.js').FleetOverview} fleet */
function tiles({ tenants }) {
  const all = tenants.active + tenants.suspended + tenants.provisioning;
  /** @type {(label: string, count: number, href: string) => HTMLElement} */
  const tile = (label, count, href) =>
    el(
      'a',
      { class: `tile ${count > 0 ? toneOf(label) : ''}`, href },
      el('b', {}, number(count)),
      ' ',
      label,
    );
  const byStatus = Object.entries(tenants).map(([status, count]) =>
    tile(status, count, `#/tenants?status=${status}`),
  );
  return el('div', { class: 'tiles' }, tile('in all', all, '#/tenants'), byStatus);
}

/**
 * Joins the instances' samples into one series for each label.
 * @param {{ label: string, at: number, value: number }[]} samples
 * @param {(a: number, b: number) => number} join
 * @returns {import('./charts.mjs').Series[]}
 */
function seriesOf(samples, join) {
  /** @type {Map<string, Map<number, number>>} */
  const byLabel = new Map();
  for (const { label, at, value } of samples) {
    /** @type {Map<number, number>} */
    const values = byLabel.get(label) ?? new Map();
    const slot = Math.floor(at / SAMPLE_MS) * SAMPLE_MS;
    byLabel.set(label, values.set(slot, join(values.get(slot) ?? 0, value)));
  }
  return [...byLabel]
    .slice(0, MAX_SERIES)
    .sort(([a], [b]) => a.localeCompare(b))
    .map(([label, values]) => ({ label, points: [...values].sort(([a], [b]) => a - b) }));
}

/** @param {Instance[]} instances */
function statementsOf(instances) {
  // A slot is left out until every instance of its service has reported it.
  const samples = instances.flatMap(({ service, samples: own }) => {
    const siblings = instances.filter((each) => each.service === service);
    const until = Math.min(...siblings.map((each) => each.samples.at(-1)?.at ?? Infinity));
    const whole = own.filter(
      ({ at }) => Math.floor(at / SAMPLE_MS) <= Math.floor(until / SAMPLE_MS),
    );
    return whole.map(({ at, statementsPerSecond: value }) => ({ label: service, at, value }));
  });
  if (samples.length === 0) return empty('The first figures come in a few seconds.');
  return lineChart(
    'Statements per second, by service',
    seriesOf(samples, (a, b) => a + b),
    number,
  );
}

/** @param {Instance[]} instances */
function poolsOf(instances) {
  const loads = instances
    .flatMap((instance) => instance.servers.map((server) => ({ instance, ...server })))
    .sort((a, b) => b.waiting - a.waiting || b.open / b.budget - a.open / a.budget);
  if (loads.length === 0) return empty('No connection is open.');
  const rows = loads
    .slice(0, MAX_ROWS)
    .map(({ instance, server, open, inUse, budget, waiting, pools }) => ({
      label: [
        `${instance.service} `,
        muted(`on ${instance.host}, pid ${instance.pid}`),
        el('small', {}, `${server}, ${counted(pools, 'pool')}`),
      ],
      bar: bar(
        [
          { label: 'In use', value: inUse, tone: waiting > 0 ? 'bad' : 'info' },
          { label: 'Idle', value: open - inUse, tone: 'calm' },
        ],
        budget,
      ),
      text: [
        `${open} of ${budget}`,
        waiting > 0 && el('small', { class: 'bad' }, `${number(waiting)} waiting`),
      ],
    }));
  return [
    barList(rows),
    legend([
      { label: 'in use', tone: 'info' },
      { label: 'idle', tone: 'calm' },
      { label: 'left in the budget', tone: 'free' },
    ]),
    loads.length > MAX_ROWS &&
      el('p', {}, muted(`These are the fullest ${MAX_ROWS} of ${loads.length}.`)),
  ];
}

/** @param {Instance[]} instances */
function replicasOf(instances) {
  const reports = instances.flatMap(({ service, replicas }) =>
    replicas.map((replica) => ({ service, ...replica })),
  );
  if (reports.length === 0) return empty('No replica is in use.');
  // Each replica is shown as the instance that thinks worst of it sees it.
  reports.sort(
    (a, b) => Number(a.state !== 'healthy') - Number(b.state !== 'healthy') || a.lagMs - b.lagMs,
  );
  const worst = new Map(
    reports.map((report) => [`${report.service} ${report.source} ${report.server}`, report]),
  );
  const rows = [...worst.values()]
    .sort((a, b) => Number(a.state === 'healthy') - Number(b.state === 'healthy'))
    .slice(0, MAX_ROWS)
    .map(({ server, service, source, state, lagMs }) => [
      server,
      `${service}: ${source}`,
      badge(state),
      state === 'down' ? '-' : duration(lagMs),
    ]);
  const samples = instances.flatMap((instance) =>
    instance.samples.flatMap(({ at, lagMs }) =>
      Object.entries(lagMs).map(([label, value]) => ({ label, at, value })),
    ),
  );
  return [
    samples.length > 0 && lineChart('Lag, by replica', seriesOf(samples, Math.max), duration),
    table('Replicas', ['Server', 'Data source', 'State', 'Lag#'], rows),
  ];
}

/** @param {FleetLoad} load */
function loadOf({ instances, busiest }) {
  const ranked = busiest.map(({ tenantId, statements: value }) => ({
    label: tenantLink(tenantId),
    value,
  }));
  return el(
    'div',
    { class: 'grid' },
    card('Statements per second', statementsOf(instances)),
    card(
      'Busiest tenants',
      ranked.length > 0
        ? [ranking(ranked), el('p', {}, muted('Statements in the last minute'))]
        : empty('No tenant sent a statement in the last minute.'),
    ),
    card(`Connections of ${counted(instances.length, 'instance')}`, poolsOf(instances)),
    card('Replica lag', replicasOf(instances)),
  );
}

/** @param {import('./widgets.mjs').View} view */
export function overviewView(view) {
  /** @type {(href: string, text: string) => HTMLElement} */
  const link = (href, text) => el('p', {}, el('a', { href }, text));
  const runs = live(
    view,
    () => migrations.latestRuns(1),
    ([run]) => (run ? migrations.summaryOf(run) : empty('None ran in the last seven days.')),
    nextPollMs,
  );
  const findings = live(
    view,
    () => doctor.latestExamination(view.fleet.service),
    ([last]) => (last ? doctor.summaryOf(last) : empty('It did not run in the last seven days.')),
    nextPollMs,
  );
  return [
    heading('Overview'),
    !view.fleet.isShared &&
      el(
        'p',
        { class: 'hint' },
        'This page shows one instance only, since the instances share no fleet tables.',
      ),
    live(
      view,
      () => call('GET', 'fleet'),
      tiles,
      () => 10_000,
    ).node,
    live(
      view,
      () => call('GET', 'fleet/instances'),
      loadOf,
      () => SAMPLE_MS,
    ).node,
    el(
      'div',
      { class: 'grid' },
      card('Migrations', runs.node, link('#/migrations', 'All runs and failures')),
      card('Doctor', findings.node, link('#/doctor', 'All findings')),
    ),
  ];
}
