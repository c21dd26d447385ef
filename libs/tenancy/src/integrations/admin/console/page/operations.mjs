// What the views of migrations and of `doctor` have in common: long work, and its progress.

import { call, query } from './api.mjs';
import { el } from './dom.mjs';
import { duration, number, time } from './format.mjs';
import { badge, button, muted, notify, problem } from './widgets.mjs';

/**
 * @template Result
 * @typedef {import('../../../../coordination/operations.js').OperationStatus<{ done: number, total: number, step?: string }, Result>} Operation
 */

/** @type {Record<string, string>} */
export const TITLES = { migrate: 'Run', revert: 'Revert', status: 'Check', doctor: 'Examination' };

/**
 * @template Result
 * @param {string} type
 * @param {number} limit
 */
export async function latest(type, limit) {
  /** @type {{ items: Operation<Result>[] }} */
  const { items } = await call('GET', `operations${query({ type, limit })}`);
  return items;
}

/** @param {Operation<unknown>[]} operations */
export const nextPollMs = (operations) =>
  operations.some(({ state }) => state === 'running') ? 1_000 : 5_000;

/** @param {Operation<unknown>} operation */
export function timeTaken({ startedAt, endedAt }) {
  return endedAt ? duration(Date.parse(endedAt) - Date.parse(startedAt)) : '';
}

/**
 * An operation's state, its author and its progress.
 * @param {Operation<unknown>} operation
 */
export function statusOf(operation) {
  const { id, type, state, service, actor, startedAt, progress, error } = operation;
  const cancel = async () => {
    await call('DELETE', `operations/${encodeURIComponent(id)}`);
    notify('It will stop once the placements that it has begun are done.');
  };
  const who = `${TITLES[type]} in ${service}${actor ? ` by ${actor}` : ''}, ${time(startedAt)}`;
  const isRunning = state === 'running';
  return [
    el('p', { class: 'status' }, badge(state), muted(who), isRunning && button('Cancel', cancel)),
    isRunning &&
      el(
        'label',
        { class: 'progress' },
        el('progress', { max: progress?.total || 1, value: progress?.done }),
        progress
          ? `${progress.step ?? 'Placements'}: ${number(progress.done)} of ${number(progress.total)}`
          : 'Starting',
      ),
    state === 'interrupted' &&
      problem('Its process stopped, or has lost the registry. Start it again.'),
    error && problem(error),
  ];
}
