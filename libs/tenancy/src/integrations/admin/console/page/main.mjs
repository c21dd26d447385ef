// The console's entry point: shows the view that the address names, or asks for a token.

import { ApiError, call, guards, hasToken, setToken } from './api.mjs';
import { field, input } from './dialog.mjs';
import { doctorView } from './doctor.mjs';
import { el, part, replace } from './dom.mjs';
import { historyView } from './history.mjs';
import { migrationsView } from './migrations.mjs';
import { outboxView } from './outbox.mjs';
import { overviewView } from './overview.mjs';
import { tenantView } from './tenant.mjs';
import { tenantsView } from './tenants.mjs';
import { button, card, empty, heading, messageOf, problem } from './widgets.mjs';

/** @typedef {import('./widgets.mjs').View} View */

/** @type {Map<string, (view: View) => import('./dom.mjs').Child>} */
const VIEWS = new Map();
VIEWS.set('', overviewView).set('tenants', tenantsView).set('migrations', migrationsView);
VIEWS.set('outbox', outboxView).set('doctor', doctorView).set('history', historyView);

const RETRY_MS = 5_000;
const TENANT_ID = /^[\w.-]{1,64}$/;

let leaving = new AbortController();
/** @type {View['fleet'] | undefined} */
let fleet;

/** Ends the view that is shown, and returns the signal for the next. */
function leave() {
  leaving.abort();
  for (const dialog of document.querySelectorAll('dialog')) dialog.close();
  part('#forget-token').hidden = !hasToken();
  return (leaving = new AbortController()).signal;
}

/** @param {import('./dom.mjs').Child} content */
function show(content) {
  replace(part('main'), content);
  document.title = `${part('h1').textContent} - Tenancy console`;
  (part('main input') ?? part('h1')).focus();
}

/** @param {string} reason What the guards said. */
function askForToken(reason) {
  const wasRefused = hasToken();
  setToken();
  fleet = undefined;
  leave();
  const token = input('token', { type: 'password', required: true, pattern: '[ -~]+' });
  /** @param {Event} event */
  const submit = (event) => {
    event.preventDefault();
    setToken(token.value.trim().replace(/^bearer\s+/i, ''));
    return route();
  };
  const form = el(
    'form',
    { class: 'narrow', submit },
    wasRefused
      ? problem('That token was refused. ', reason)
      : el('p', { class: 'hint' }, 'The app refused the request. ', reason),
    el(
      'p',
      {},
      'If the app uses a cookie, log in to it as an operator and reload this page. Otherwise, give a token.',
    ),
    field('Bearer token', token, 'It is kept in this tab only.'),
    el('button', { type: 'submit', class: 'primary' }, 'Continue'),
  );
  show([heading('Sign in'), card('Access', form)]);
}

async function route() {
  const signal = leave();
  const [path = '', search] = location.hash.replace(/^#\/?/, '').split(/\?(.*)/s);
  const [name = '', id = ''] = path.split('/');
  for (const link of document.querySelectorAll('nav a'))
    link.ariaCurrent = link.getAttribute('href') === `#/${name}` ? 'page' : null;
  try {
    fleet ??= /** @type {View['fleet']} */ (await call('GET', 'fleet'));
  } catch (error) {
    const isRefusal = error instanceof ApiError && error.code === 'REFUSED';
    if (isRefusal || signal.aborted) return;
    show([heading('Not available'), problem(messageOf(error), ' ', button('Try again', route))]);
    setTimeout(() => signal.aborted || void route(), RETRY_MS);
    return;
  }
  if (signal.aborted) return;
  part('#service').textContent = fleet.service;
  const view = id ? name === 'tenants' && TENANT_ID.test(id) && tenantView : VIEWS.get(name);
  const params = new URLSearchParams(search);
  show(
    view
      ? view({ signal, fleet, params, id })
      : [heading('Not found'), empty('The console has no such view.')],
  );
}

guards.addEventListener('refused', (event) => {
  // Several calls of one view may be refused, and the first has ended that view.
  if (fleet || hasToken() || !part('[name=token]'))
    askForToken(/** @type {CustomEvent<string>} */ (event).detail);
});
window.addEventListener('hashchange', () => void route());
part('#skip').addEventListener('click', () => part('h1').focus());
part('#forget-token').addEventListener('click', () => (setToken(), location.reload()));
void route();
