// Forms in a modal dialog. The browser keeps the focus inside it, and closes it on Escape.

import { el, replace } from './dom.mjs';
import { messageOf, notify, problem } from './widgets.mjs';

/** @typedef {import('./dom.mjs').Child} Child */
/** @typedef {Record<string, string>} Values */

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @param {string} [hint]
 */
export function field(label, control, hint) {
  return el(
    'label',
    { class: 'field' },
    el('span', {}, label),
    control,
    hint && el('small', {}, hint),
  );
}

/**
 * @param {string} name
 * @param {import('./dom.mjs').Attributes} [attributes]
 */
export const input = (name, attributes) =>
  el('input', { name, autocomplete: 'off', spellcheck: 'false', ...attributes });

/**
 * @param {string} name
 * @param {string} label
 */
export const checkbox = (name, label) =>
  el('label', { class: 'check' }, input(name, { type: 'checkbox' }), label);

/**
 * @param {string} name
 * @param {(string | [value: string, label: string])[]} choices
 */
export function select(name, choices) {
  const pairs = choices.map((choice) => (typeof choice === 'string' ? [choice, choice] : choice));
  return el(
    'select',
    { name },
    pairs.map(([value, label]) => el('option', { value }, label)),
  );
}

/**
 * @typedef {object} Form
 * @property {string} title
 * @property {Child} content
 * @property {string} action The label of the button that submits it.
 * @property {(values: Values) => Promise<unknown>} submit The dialog closes when this resolves.
 * @property {(values: Values) => boolean} [isReady]
 * @property {(values: Values) => Promise<Child>} [check] Adds a button that only reports.
 * @property {boolean} [isDangerous]
 */

/** @param {Form} form */
export function openForm({ title, content, action, submit, isReady, check, isDangerous }) {
  const outcome = el('div', { 'aria-live': 'polite' });
  const go = el('button', { type: 'submit', class: isDangerous ? 'danger' : 'primary' }, action);
  const buttons = el(
    'div',
    { class: 'actions' },
    el('button', { type: 'button', click: () => dialog.close() }, 'Cancel'),
    check && el('button', { type: 'button', click: () => run(check) }, 'Check'),
    go,
  );
  const form = el(
    'form',
    { input: update, submit: send },
    el('h2', {}, title),
    content,
    outcome,
    buttons,
  );
  /** @type {HTMLDialogElement} */
  const dialog = el('dialog', { 'aria-label': title, close: () => dialog.remove() }, form);
  const values = () => /** @type {Values} */ (Object.fromEntries(new FormData(form)));
  let isBusy = false;

  function update() {
    go.disabled = isReady?.(values()) === false;
  }

  /** @param {(values: Values) => Promise<Child>} work */
  async function run(work) {
    if (isBusy) return;
    isBusy = true;
    replace(outcome, el('p', { class: 'loading' }, 'Working…'));
    try {
      replace(outcome, await work(values()));
    } catch (error) {
      // The operator may have closed the dialog, and must still hear of the failure.
      if (!dialog.open) notify(messageOf(error), true);
      replace(outcome, problem(messageOf(error)));
    }
    isBusy = false;
  }

  /** @param {Event} event */
  function send(event) {
    event.preventDefault();
    return run((given) => submit(given).then(() => void dialog.close()));
  }

  update();
  document.body.append(dialog);
  dialog.showModal();
}
