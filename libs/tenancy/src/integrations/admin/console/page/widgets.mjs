// The parts that all views are made of: cards, tables, badges, and data that loads and refreshes.

import { tenantPath } from './api.mjs';
import { el, part, replace } from './dom.mjs';

/** @typedef {import('./dom.mjs').Child} Child */

/**
 * @typedef {object} View
 * @property {AbortSignal} signal Sent when the operator leaves the view.
 * @property {import('../../fleet.controller.js').FleetOverview} fleet
 * @property {URLSearchParams} params
 * @property {string} id The tenant's, in a tenant's view.
 */

/** @typedef {{ node: HTMLElement, refresh: () => Promise<void> }} Live */

const NOTICE_MS = 6_000;

/** @type {Record<string, string[]>} */
const TONES = {
  good: ['active', 'ok', 'done', 'healthy', 'current', 'migrated', 'reverted'],
  warn: ['suspended', 'warning', 'lagging', 'pending', 'blocked', 'cancelled'],
  bad: ['failed', 'down', 'parked', 'interrupted'],
};

/** @param {string} state */
export const toneOf = (state) =>
  Object.keys(TONES).find((tone) => TONES[tone]?.includes(state)) ?? 'info';

/** @param {string} state */
export const badge = (state) => el('span', { class: `badge ${toneOf(state)}` }, state);

/** @param {Child[]} children */
export const empty = (...children) => el('p', { class: 'empty' }, children);

/** @param {Child[]} children */
export const muted = (...children) => el('span', { class: 'muted' }, children);

/** @param {Child[]} children */
export const problem = (...children) => el('p', { class: 'problem', role: 'alert' }, children);

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/** @param {string | null} id */
export const tenantLink = (id) =>
  id === null ? muted('shared') : el('a', { href: `#/${tenantPath(id)}` }, id);

/**
 * @param {Child} title
 * @param {Child[]} actions
 */
export function heading(title, ...actions) {
  return el(
    'div',
    { class: 'heading' },
    el('h1', { tabindex: -1 }, title),
    el('div', { class: 'actions' }, actions),
  );
}

/**
 * @param {string} title
 * @param {Child[]} children
 */
export function card(title, ...children) {
  return el('section', { class: 'card', 'aria-label': title }, el('h2', {}, title), children);
}

/**
 * @param {string} label
 * @param {string[]} columns A name that ends with `#` is a column of numbers.
 * @param {Child[][]} rows
 */
export function table(label, columns, rows) {
  /** @param {number} index */
  const alignment = (index) => (columns[index]?.endsWith('#') ? 'number' : undefined);
  const head = columns.map((name, index) =>
    el('th', { scope: 'col', class: alignment(index) }, name.replace(/#$/, '')),
  );
  const body = rows.map((row) =>
    el(
      'tr',
      {},
      row.map((cell, index) => el('td', { class: alignment(index) }, cell)),
    ),
  );
  const parts = [el('thead', {}, el('tr', {}, head)), el('tbody', {}, body)];
  return el('div', { class: 'scroll' }, el('table', { 'aria-label': label }, parts));
}

/** @param {[string, Child][]} pairs */
export function facts(pairs) {
  return el(
    'dl',
    {},
    pairs.map(([name, value]) => value && [el('dt', {}, name), el('dd', {}, value)]),
  );
}

let noticeTimer = 0;

/**
 * Shows a line at the foot of the page, which screen readers read out.
 * @param {string} text
 * @param {boolean} [isFailure] It then stays until the next one.
 */
export function notify(text, isFailure = false) {
  const notice = part('#notice');
  notice.textContent = text;
  notice.className = isFailure ? 'bad' : '';
  clearTimeout(noticeTimer);
  if (!isFailure) noticeTimer = window.setTimeout(() => notice.replaceChildren(), NOTICE_MS);
}

/**
 * A button that ignores presses while its work runs, and reports a failure. It is not disabled
 * meanwhile, which would take the focus away.
 * @param {string} label
 * @param {() => unknown} work
 * @param {{ kind?: 'primary' | 'danger', isOff?: boolean }} [options]
 */
export function button(label, work, { kind, isOff = false } = {}) {
  const node = el(
    'button',
    { type: 'button', class: kind, 'aria-disabled': String(isOff), click: press },
    label,
  );
  async function press() {
    if (node.ariaDisabled === 'true') return;
    node.ariaDisabled = 'true';
    try {
      await work();
    } catch (error) {
      notify(messageOf(error), true);
    }
    node.ariaDisabled = 'false';
  }
  return node;
}

/**
 * Loads data and shows it, with states for loading and for errors. After a failed refresh, the last
 * data stays below the error.
 * @template T
 * @param {View} view
 * @param {() => Promise<T>} load
 * @param {(data: T) => Child} render
 * @param {(data: T) => number | undefined} [nextInMs] When to load again.
 * @returns {Live}
 */
export function live({ signal }, load, render, nextInMs) {
  const errors = el('div');
  const content = el('div', {}, el('p', { class: 'loading', role: 'status' }, 'Loading…'));
  const node = el('div', {}, errors, content);
  /** @type {string | undefined} */
  let shown;
  /** @type {number | undefined} */
  let delayMs;
  let [timer, turn] = [0, 0];

  async function refresh() {
    clearTimeout(timer);
    const own = ++turn;
    node.ariaBusy = 'true';
    const outcome = await load().then(
      (data) => ({ data }),
      (/** @type {unknown} */ error) => ({ error }),
    );
    if (own !== turn || signal.aborted) return;
    node.ariaBusy = 'false';
    if ('error' in outcome) {
      if (shown === undefined) content.replaceChildren();
      const age = shown === undefined ? '' : ' What follows may be out of date.';
      replace(errors, problem(messageOf(outcome.error), age, ' ', button('Try again', refresh)));
    } else {
      const json = JSON.stringify(outcome.data);
      replace(errors, undefined);
      if (json !== shown) replace(content, render(outcome.data));
      [shown, delayMs] = [json, nextInMs?.(outcome.data)];
    }
    schedule();
  }

  function schedule() {
    if (delayMs === undefined || signal.aborted) return;
    timer = window.setTimeout(() => (document.hidden ? schedule() : void refresh()), delayMs);
  }

  signal.addEventListener('abort', () => clearTimeout(timer));
  void refresh();
  return { node, refresh };
}
