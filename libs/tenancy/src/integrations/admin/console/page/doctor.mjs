// The view of `doctor`'s latest findings.

import { call } from './api.mjs';
import { bar, barList, breakdown } from './charts.mjs';
import { el } from './dom.mjs';
import { number } from './format.mjs';
import { latest, nextPollMs, statusOf } from './operations.mjs';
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

/** @typedef {import('./operations.mjs').Operation<import('../../background.js').DoctorSummary>} Examination */

const STATUSES = /** @type {const} */ (['ok', 'warning', 'failed']);

/**
 * Another service's findings are about other databases, so they are left out.
 * @param {string} service
 */
export async function latestExamination(service) {
  /** @type {Examination[]} */
  const examinations = await latest('doctor', 5);
  return examinations.filter((each) => each.service === service).slice(0, 1);
}

/** @param {Record<(typeof STATUSES)[number], number>[]} counts */
function sharesOf(counts) {
  return STATUSES.map((label) => ({
    label,
    tone: toneOf(label),
    value: counts.reduce((sum, each) => sum + each[label], 0),
  }));
}

/** @param {Examination} examination */
export function summaryOf(examination) {
  const { result } = examination;
  return [statusOf(examination), result && breakdown(sharesOf(Object.values(result.counts)))];
}

/** @param {Examination[]} examinations */
function render([examination]) {
  if (!examination)
    return card(
      'Checks',
      empty('The fleet was not examined in the last seven days. An examination changes nothing.'),
    );
  if (!examination.result) return card('Checks', statusOf(examination));
  const { counts, findings } = examination.result;
  const checks = Object.entries(counts).map(([label, own]) => {
    const shares = sharesOf([own]).filter(({ value }) => value > 0);
    const text = shares.map((share) => `${number(share.value)} ${share.label}`).join(', ');
    return { label, text, bar: bar(shares, own.ok + own.warning + own.failed) };
  });
  const total = Object.values(counts).reduce(
    (sum, { warning, failed }) => sum + warning + failed,
    0,
  );
  const rows = findings.map(({ status, check, dataSource, tenantId, message }) => [
    badge(status),
    check,
    dataSource ?? muted('-'),
    tenantId === null ? muted('-') : tenantLink(tenantId),
    el('span', { class: 'prose' }, message),
  ]);
  return [
    card('Checks', statusOf(examination), barList(checks)),
    card(
      'Findings',
      rows.length > 0
        ? table('Findings', ['Status', 'Check', 'Data source', 'Tenant', 'Detail'], rows)
        : empty('Every check passed.'),
      total > rows.length &&
        el(
          'p',
          {},
          muted(
            `These are the first ${rows.length} of ${number(total)}. "tenancy doctor" lists all.`,
          ),
        ),
    ),
  ];
}

/** @param {import('./widgets.mjs').View} view */
export function doctorView(view) {
  const findings = live(view, () => latestExamination(view.fleet.service), render, nextPollMs);
  const start = () => call('POST', 'operations/doctor', {}).then(findings.refresh);
  return [heading('Doctor', button('Examine now', start, { kind: 'primary' })), findings.node];
}
