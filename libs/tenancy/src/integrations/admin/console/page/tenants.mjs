// The view that searches and pages through tenants. Its state is in the address, so links work.

import { call, query } from './api.mjs';
import { field, input, select } from './dialog.mjs';
import { el } from './dom.mjs';
import { number, time } from './format.mjs';
import { openCreate } from './tenant-forms.mjs';
import { badge, button, empty, heading, live, muted, table, tenantLink } from './widgets.mjs';

/** @typedef {import('../../disclosure.js').ShownTenant} Tenant */
/** @typedef {{ items: Tenant[], total: number, offset: number, search: string, status: string }} Page */

const PAGE_SIZE = 50;
const TYPING_MS = 200;

/** @param {Tenant['dataSources'][string]} placement */
export function placementOf({ isolation, database, schema }) {
  return isolation
    ? [`${isolation} `, muted(`in ${[database, schema].filter(Boolean).join('.')}`)]
    : badge('misplaced');
}

/** @param {Tenant} tenant */
function rowOf({ id, name, status, dataSources, ready = [], createdAt }) {
  const placements = Object.entries(dataSources).map(([source, placement], _index, all) =>
    el('div', {}, all.length > 1 && `${source}: `, placementOf(placement)),
  );
  return [
    tenantLink(id),
    el('bdi', {}, name),
    badge(status),
    placements.length > 0 ? placements : muted(ready.join(', ')),
    createdAt ? el('time', {}, time(createdAt)) : muted('-'),
  ];
}

/** @param {import('./widgets.mjs').View} view */
export function tenantsView(view) {
  const { params, fleet } = view;
  const search = input('search', {
    type: 'search',
    maxlength: 200,
    value: params.get('search') ?? '',
    placeholder: 'Part of an id or a name',
  });
  const status = select('status', [['', 'any'], 'active', 'suspended', 'provisioning']);
  status.value = params.get('status') ?? '';
  let offset = Math.max(0, Math.trunc(Number(params.get('offset'))) || 0);
  let typing = 0;

  /** @returns {Promise<Page>} */
  async function load() {
    const filter = { search: search.value, status: status.value, offset };
    history.replaceState(null, '', `#/tenants${query(filter)}`);
    return {
      ...(await call('GET', `tenants${query({ ...filter, limit: PAGE_SIZE })}`)),
      ...filter,
    };
  }

  /** @param {number} next */
  function goTo(next) {
    clearTimeout(typing);
    offset = Math.max(0, next);
    return view.signal.aborted ? undefined : page.refresh();
  }

  /** @param {Page} data */
  function render({ items, total, offset: first, ...filter }) {
    if (total === 0)
      return empty(
        filter.search || filter.status ? 'No tenant matches.' : 'There are no tenants yet.',
      );
    const columns = [
      'Id',
      'Name',
      'Status',
      fleet.dataSources.length > 0 ? 'Placement' : 'Ready in',
      'Created',
    ];
    const range =
      items.length > 0 ? `${number(first + 1)} to ${number(first + items.length)}` : 'None';
    return [
      el(
        'div',
        { class: 'pager' },
        el('span', { role: 'status' }, `${range} of ${number(total)}`),
        button('Previous', () => goTo(Math.min(first, total) - PAGE_SIZE), { isOff: first === 0 }),
        button('Next', () => goTo(first + PAGE_SIZE), { isOff: first + PAGE_SIZE >= total }),
      ),
      table('Tenants', columns, items.map(rowOf)),
    ];
  }

  /** @type {import('./widgets.mjs').Live} */
  const page = live(view, load, render);
  const filters = el(
    'form',
    {
      class: 'filters',
      role: 'search',
      input: () => (
        clearTimeout(typing),
        (typing = window.setTimeout(() => void goTo(0), TYPING_MS))
      ),
      submit: (event) => (event.preventDefault(), goTo(0)),
    },
    field('Search', search),
    field('Status', status),
  );
  return [
    heading(
      'Tenants',
      fleet.canChangeTenants &&
        button('Create a tenant…', () => openCreate(fleet), { kind: 'primary' }),
    ),
    el('section', { class: 'card' }, filters, page.node),
  ];
}
