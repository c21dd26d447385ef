// The history of administrative changes, for the fleet or for one tenant.

import { call, query } from './api.mjs';
import { el } from './dom.mjs';
import { time, words } from './format.mjs';
import { button, card, empty, heading, live, muted, table, tenantLink } from './widgets.mjs';

/** @typedef {import('../../../../tenants/history-log.js').HistoryEntry} Entry */

/** @param {Entry} entry */
function authorOf({ actor, via, address }) {
  const origin = via === 'request' ? (address ?? 'a request') : `the ${via}`;
  return actor ? [el('bdi', {}, actor), ' ', muted(`from ${origin}`)] : muted(origin);
}

/** @param {Entry} entry */
function detailOf({ detail }) {
  return Object.entries(detail)
    .filter(([, value]) => value !== false)
    .map(([name, value]) =>
      value === true ? words(name) : `${words(name)}: ${[value].flat().join(', ')}`,
    )
    .join('; ');
}

/**
 * @param {import('./widgets.mjs').View} view
 * @param {number} pageSize
 * @param {string} [tenant]
 */
export function historyOf(view, pageSize, tenant) {
  /** @type {number[]} For each newer page, the id of its last entry. */
  const pageEnds = [];
  const load = async () => {
    /** @type {{ items: Entry[] }} */
    const { items } = await call(
      'GET',
      `history${query({ tenant, before: pageEnds.at(-1), limit: pageSize + 1 })}`,
    );
    return items;
  };
  /** @param {Entry[]} found */
  const render = (found) => {
    const entries = found.slice(0, pageSize);
    if (entries.length === 0) return empty('No change has been recorded yet.');
    const rows = entries.map((entry) => [
      el('time', {}, time(entry.at)),
      ...(tenant ? [] : [entry.tenantId === null ? muted('-') : tenantLink(entry.tenantId)]),
      [words(entry.action), ' ', muted(detailOf(entry))],
      authorOf(entry),
      entry.service,
    ]);
    const [hasNewer, hasOlder] = [pageEnds.length > 0, found.length > pageSize];
    const newer = () => (pageEnds.pop(), history.refresh());
    const older = () => (pageEnds.push(entries.at(-1)?.id ?? 0), history.refresh());
    return [
      table('History', ['When', ...(tenant ? [] : ['Tenant']), 'What', 'Who', 'Service'], rows),
      (hasNewer || hasOlder) &&
        el(
          'div',
          { class: 'pager' },
          button('Newer', newer, { isOff: !hasNewer }),
          button('Older', older, { isOff: !hasOlder }),
        ),
    ];
  };
  /** @type {import('./widgets.mjs').Live} */
  const history = live(view, load, render, () => 10_000);
  return history;
}

/** @param {import('./widgets.mjs').View} view */
export function historyView(view) {
  return [heading('History'), card('Changes', historyOf(view, 50).node)];
}
