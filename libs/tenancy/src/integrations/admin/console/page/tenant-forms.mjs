// The forms that create, suspend, move and drop a tenant, and its export.

import { call, request, tenantPath } from './api.mjs';
import { checkbox, field, input, openForm, select } from './dialog.mjs';
import { el } from './dom.mjs';
import { bytes, counted } from './format.mjs';
import { notify, problem } from './widgets.mjs';

/** @typedef {import('../../fleet.controller.js').FleetOverview} Fleet */
/** @typedef {import('../../disclosure.js').ShownTenant} Tenant */
/** @typedef {import('./dialog.mjs').Values} Values */

const REVOKE_MS = 60_000;

/** @param {Record<string, unknown>} values */
const given = (values) => Object.fromEntries(Object.entries(values).filter(([, value]) => value));

/**
 * @param {string} label
 * @param {string | undefined} text
 * @returns {object | undefined}
 */
function objectIn(label, text) {
  if (!text?.trim()) return undefined;
  try {
    /** @type {unknown} */
    const value = JSON.parse(text);
    if (typeof value === 'object' && value !== null && !Array.isArray(value)) return value;
  } catch {
    // The parser's message would quote the text, which may hold a secret.
  }
  throw new Error(`${label} must be one JSON object.`);
}

/** @param {Fleet} fleet */
function listWarning({ isList }) {
  const text =
    "The tenants are a list in the app's options. Other instances will not see this change, and a restart undoes it, but not what it does to the data. Make the same change in the list.";
  return isList && problem(text);
}

/** @param {Fleet} fleet */
export function openCreate(fleet) {
  const { dataSources } = fleet;
  /** @type {(name: string, placeholder: string) => HTMLElement} */
  const json = (name, placeholder) =>
    el('textarea', { name, placeholder, rows: 2, spellcheck: 'false' });
  openForm({
    title: 'Create a tenant',
    action: 'Create',
    content: [
      listWarning(fleet),
      field(
        'Id',
        input('id', { required: true, maxlength: 64, pattern: '[\\w.\\-]+' }),
        'Letters, digits and _ - . It cannot change later.',
      ),
      field('Name', input('name', { maxlength: 200 })),
      field('Description', input('description', { maxlength: 2_000 })),
      dataSources.map(({ name, isolations }) =>
        field(
          `Isolation in ${name}`,
          select(`isolation:${name}`, [['', 'as the app chooses'], ...isolations]),
        ),
      ),
      el(
        'details',
        {},
        el('summary', {}, 'Settings and other placements'),
        field('Settings', json('settings', '{ "plan": "pro" }')),
        field(
          'Placements',
          json('placements', '{ "billing": { "isolation": "schema" } }'),
          "For another service's data sources, or another server.",
        ),
      ),
    ],
    async submit(values) {
      const { id = '', name, description } = values;
      const chosen = dataSources.flatMap(({ name: source }) => {
        const isolation = values[`isolation:${source}`];
        return isolation ? [/** @type {const} */ ([source, { isolation }])] : [];
      });
      const placements = {
        ...Object.fromEntries(chosen),
        ...objectIn('Placements', values.placements),
      };
      await call(
        'POST',
        'tenants',
        given({
          id,
          name,
          description,
          dataSources: placements,
          settings: objectIn('Settings', values.settings),
        }),
      );
      notify(`Created ${id}.`);
      location.hash = `#/${tenantPath(id)}`;
    },
  });
}

/**
 * @param {Tenant} tenant
 * @param {Fleet} fleet
 * @param {() => Promise<unknown>} onDone
 */
export function openSuspend({ id }, fleet, onDone) {
  openForm({
    title: `Suspend ${id}`,
    content: [
      listWarning(fleet),
      el('p', {}, 'Its requests are refused until you resume it. Its data stays.'),
    ],
    action: 'Suspend',
    async submit() {
      await call('POST', `${tenantPath(id)}/suspend`, {});
      notify(`Suspended ${id}.`);
      await onDone();
    },
  });
}

/**
 * @param {Tenant} tenant
 * @param {Fleet} fleet
 * @param {() => Promise<unknown>} onStarted
 */
export function openMove({ id, dataSources }, fleet, onStarted) {
  const movable = fleet.dataSources.filter(({ canMove }) => canMove);
  const isolation = select('isolation', movable[0]?.isolations ?? []);
  isolation.value =
    movable[0]?.isolations.find(
      (each) => each !== dataSources[movable[0]?.name ?? '']?.isolation,
    ) ?? '';
  /** @type {(values: Values, dryRun: boolean) => Promise<import('../../moves.js').MoveStatus>} */
  const send = ({ source = '', isolation: kind, url, adminUrl, dropOld }, dryRun) =>
    call('POST', `${tenantPath(id)}/move`, {
      dataSources: { [source]: given({ isolation: kind, url, adminUrl }) },
      dropOld: Boolean(dropOld),
      dryRun,
    });
  const secret = { type: 'password', autocomplete: 'new-password' };
  openForm({
    title: `Move ${id}`,
    action: 'Move',
    content: [
      listWarning(fleet),
      el('p', {}, 'The tenant is served during the move, apart from a short pause.'),
      field(
        'Data source',
        select(
          'source',
          movable.map(({ name }) => name),
        ),
      ),
      field('New isolation', isolation),
      field(
        'URL of another server',
        input('url', secret),
        "Leave it empty for the data source's own server.",
      ),
      field('Admin URL of that server', input('adminUrl', secret)),
      checkbox('dropOld', 'Delete the old copy after the switch'),
    ],
    async check(values) {
      const [result] = (await send(values, true)).results ?? [];
      const rows = result?.tables.reduce((sum, table) => sum + table.rows, 0) ?? 0;
      const text = `Nothing is in the way. It would copy ${counted(rows, 'row')} in ${counted(result?.tables.length ?? 0, 'table')}.`;
      return el(
        'p',
        { class: 'hint' },
        result?.status === 'current' ? 'It is in that placement already.' : text,
      );
    },
    submit: (values) => send(values, false).then(onStarted),
  });
}

/**
 * @param {Tenant} tenant
 * @param {Fleet} fleet
 */
export function openDrop({ id }, fleet) {
  openForm({
    title: `Drop ${id}`,
    action: 'Drop',
    isDangerous: true,
    content: [
      listWarning(fleet),
      el(
        'p',
        {},
        `This removes the tenant, and deletes its data for good in ${fleet.service} and in every service that follows drops.`,
      ),
      field(`Type ${id} to confirm`, input('typed')),
      checkbox('keep', 'Only remove the tenant, and keep its data'),
    ],
    isReady: ({ typed }) => typed === id,
    async submit({ keep }) {
      await call('DELETE', `${tenantPath(id)}?drop=${keep ? 'false' : 'true'}`);
      notify(keep ? `Removed ${id}, and kept its data.` : `Dropped ${id}.`);
      location.hash = '#/tenants';
    },
  });
}

/** @param {Tenant} tenant */
export async function download({ id }) {
  notify(`Exporting ${id}…`);
  const response = await request('POST', `${tenantPath(id)}/export`, {});
  const archive = await response.blob().catch(() => {
    throw new Error(
      "The export was cut short, and nothing was saved. The server's log has the cause.",
    );
  });
  const href = URL.createObjectURL(archive);
  el('a', { href, download: `${id}.jsonl.gz` }).click();
  setTimeout(() => URL.revokeObjectURL(href), REVOKE_MS);
  notify(`Exported ${id}: ${bytes(archive.size)}.`);
}
