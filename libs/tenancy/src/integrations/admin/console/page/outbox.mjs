// The view of the outbox: how many messages wait, and the parked ones.

import { call } from './api.mjs';
import { breakdown } from './charts.mjs';
import { openForm } from './dialog.mjs';
import { el } from './dom.mjs';
import { counted, number, time } from './format.mjs';
import {
  button,
  card,
  empty,
  heading,
  live,
  muted,
  notify,
  problem,
  table,
  tenantLink,
  toneOf,
} from './widgets.mjs';

/** @typedef {import('../../outbox.js').ShownMessages} Messages */
/** @typedef {{ all: Messages, parked: Messages['items'] }} Outbox */

/** @returns {Promise<Outbox>} */
async function load() {
  /** @type {Messages} */
  const all = await call('GET', 'outbox?limit=1');
  /** @type {Pick<Messages, 'items'>} */
  const parked = all.counts.parked > 0 ? await call('GET', 'outbox?state=parked') : { items: [] };
  return { all, parked: parked.items };
}

/** @param {Messages} messages */
function depthOf({ counts, items: [oldest], unreachable }) {
  const shares = Object.entries(counts).map(([label, value]) => ({
    label,
    value,
    tone: label === 'pending' ? 'info' : toneOf(label),
  }));
  const names = unreachable
    .slice(0, 5)
    .map(({ dataSource, tenantId }) => (tenantId ? `${dataSource} of ${tenantId}` : dataSource));
  return [
    unreachable.length > 0 &&
      problem(
        `${counted(unreachable.length, 'database')} did not answer, and went uncounted: ${names.join(', ')}.`,
      ),
    oldest
      ? [
          breakdown(shares),
          el('p', {}, muted(`The oldest message is from ${time(oldest.addedAt)}.`)),
        ]
      : empty('No message is waiting.'),
  ];
}

/** @param {import('./widgets.mjs').View} view */
export function outboxView(view) {
  if (!view.fleet.hasOutbox)
    return [
      heading('Outbox'),
      card('Depth', empty(`The service ${view.fleet.service} has no outbox.`)),
    ];

  /**
   * @param {'retry' | 'discard'} action
   * @param {object} selection
   */
  async function change(action, selection) {
    /** @type {import('../../outbox.js').ShownChange} */
    const { count } = await call('POST', `outbox/${action}`, selection);
    notify(`${action === 'retry' ? 'Retried' : 'Discarded'} ${counted(count, 'message')}.`);
    await outbox.refresh();
  }

  /** @param {Outbox['parked'][number]} message */
  function rowOf({ id, tenantId, tenantRemoved, dataSource, topic, attempts, addedAt, error }) {
    const discard = () =>
      openForm({
        title: 'Discard a message',
        content: el(
          'p',
          {},
          'This message on ',
          el('code', {}, topic),
          ' will never be delivered.',
        ),
        action: 'Discard',
        isDangerous: true,
        submit: () => change('discard', { ids: [id], dataSource }),
      });
    const retry = () => change('retry', { ids: [id], dataSource });
    return [
      time(addedAt),
      tenantRemoved ? [tenantId, ' ', muted('removed')] : tenantLink(tenantId),
      el('code', {}, topic),
      number(attempts),
      error,
      el('div', { class: 'actions' }, button('Retry', retry), button('Discard…', discard)),
    ];
  }

  /** @param {Outbox} data */
  const render = ({ all, parked }) => [
    card('Depth', depthOf(all)),
    card(
      'Parked messages',
      parked.length === 0
        ? empty('No message is parked.')
        : [
            table(
              'Parked messages',
              ['Added', 'Tenant', 'Topic', 'Attempts#', 'Error', 'Actions#'],
              parked.map(rowOf),
            ),
            el(
              'div',
              { class: 'pager' },
              muted(`The oldest ${parked.length} of ${number(all.counts.parked)}`),
              button('Retry all', () => change('retry', { all: true })),
            ),
          ],
    ),
  ];
  // It asks every tenant's database, so it loads only when it is told to.
  const outbox = live(view, load, render);
  return [heading('Outbox', button('Refresh', outbox.refresh)), outbox.node];
}
