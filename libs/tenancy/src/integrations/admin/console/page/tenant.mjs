// The view of one tenant: its status, placements, size, migrations, last move and history.

import { ApiError, call, tenantPath } from './api.mjs';
import { ranking } from './charts.mjs';
import { el } from './dom.mjs';
import { bytes, counted, duration, number, time, words } from './format.mjs';
import { historyOf } from './history.mjs';
import { download, openDrop, openMove, openSuspend } from './tenant-forms.mjs';
import { placementOf } from './tenants.mjs';
import {
  badge,
  button,
  card,
  empty,
  facts,
  heading,
  live,
  muted,
  notify,
  problem,
} from './widgets.mjs';

/** @typedef {import('../../disclosure.js').ShownTenant} Tenant */
/** @typedef {import('../../../../fleet/tenant-storage.js').Storage} Storage */
/** @typedef {import('../../moves.js').MoveStatus} MoveStatus */
/** @typedef {import('./operations.mjs').Operation<import('./migrations.mjs').Summary>} Run */

/** The server stops counting a table here. */
const MAX_COUNTED_ROWS = 1_000_000;
const LISTED_TABLES = 8;
const POLL_MS = 1_000;

/** @param {Tenant} tenant */
function recordOf({
  id,
  status,
  description,
  ready,
  unavailable,
  createdAt,
  updatedAt,
  dataSources,
  settings = {},
  hiddenSettings,
}) {
  const shown = Object.entries(settings).map(([name, value]) =>
    el('div', {}, `${name}: `, el('code', {}, JSON.stringify(value))),
  );
  const all = [
    ...shown,
    ...hiddenSettings.map((name) => el('div', {}, `${name}: `, muted('hidden'))),
  ];
  const placements = Object.entries(dataSources).map(([source, placement]) =>
    el('div', {}, `${source}: `, placementOf(placement)),
  );
  return facts([
    ['Id', el('code', {}, id)],
    ['Status', badge(status)],
    ['Not served', unavailable && problem(unavailable)],
    ['Description', description && el('bdi', { class: 'prose' }, description)],
    [
      'Placements',
      placements.length > 0 ? placements : muted('This service holds none of its data.'),
    ],
    ['Ready in', ready?.join(', ')],
    ['Settings', all.length > 0 && all],
    ['Created', createdAt && time(createdAt)],
    ['Changed', updatedAt && time(updatedAt)],
  ]);
}

/** @param {Storage} storage */
function sizeOf({ dataSource, bytes: size, tables, error }) {
  if (error) return [el('h3', {}, dataSource), problem(error)];
  const known = tables.flatMap(({ name, rows }) =>
    rows === null
      ? []
      : [
          {
            label: name,
            value: rows,
            text: `${number(rows)}${rows >= MAX_COUNTED_ROWS ? '+' : ''}`,
          },
        ],
  );
  const total = known.reduce((sum, { value }) => sum + value, 0);
  const atLeast = known.some(({ value }) => value >= MAX_COUNTED_ROWS) ? 'over ' : '';
  const summary = `${atLeast}${counted(total, 'row')} in ${counted(known.length, 'table')}${size === null ? '' : `, ${bytes(size)}`}`;
  return [
    el('h3', {}, `${dataSource}: ${summary}`),
    total > 0 && ranking(known.sort((a, b) => b.value - a.value).slice(0, LISTED_TABLES)),
    known.length < tables.length &&
      el('p', {}, muted(`${counted(tables.length - known.length, 'table')} could not be counted.`)),
  ];
}

/** @param {Storage} storage */
function migrationsOf({ dataSource, migrations: { applied, pending }, error }) {
  /** @param {string[]} names */
  const list = (names) =>
    el(
      'ul',
      {},
      names.map((name) => el('li', {}, el('code', {}, name))),
    );
  if (error) return el('p', {}, `${dataSource}: `, muted('unknown'));
  return [
    el(
      'p',
      { class: 'status' },
      `${dataSource}:`,
      badge(pending.length > 0 ? 'pending' : 'current'),
    ),
    pending.length > 0 && list(pending),
    applied.length > 0 &&
      el('details', {}, el('summary', {}, `${number(applied.length)} applied`), list(applied)),
  ];
}

/**
 * @param {MoveStatus} move
 * @param {() => Promise<unknown>} cancel
 */
function moveOf({ state, progress, results = [], error }, cancel) {
  if (state === 'none') return undefined;
  const isRunning = state === 'running';
  return card(
    'Move',
    el(
      'p',
      { class: 'status' },
      badge(state),
      isRunning && button('Cancel the move', cancel),
      state === 'interrupted' && button('Clean up', cancel),
    ),
    isRunning &&
      el(
        'label',
        { class: 'progress' },
        el('progress', { max: progress?.totalRows || 1, value: progress?.rows }),
        progress
          ? `${words(progress.step)}: ${number(progress.rows)} of ${counted(progress.totalRows, 'row')}`
          : 'Starting',
      ),
    results.map(({ dataSource, status, pauseMs, warning }) => [
      el(
        'p',
        {},
        `${dataSource}: ${status === 'moved' ? `moved, with a pause of ${duration(pauseMs)}` : 'it was there already'}.`,
      ),
      warning && problem(warning),
    ]),
    error && problem(error),
  );
}

/**
 * Runs one tenant's migrations, and waits for their end.
 * @param {string} id
 */
async function migrate(id) {
  /** @type {Run} */
  let run = await call('POST', 'operations/migrate', { tenants: [id] });
  notify(`Migrating ${id}…`);
  while (run.state === 'running') {
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    run = await call('GET', `operations/${encodeURIComponent(run.id)}`);
  }
  if (run.state !== 'done')
    throw new Error(run.result?.failures[0]?.error ?? run.error ?? `The run was ${run.state}.`);
  notify(`Migrated ${id}.`);
}

/** @param {import('./widgets.mjs').View} view */
export function tenantView(view) {
  const { id, fleet } = view;
  const path = tenantPath(id);
  const hasData = fleet.dataSources.length > 0;
  const canMove = fleet.dataSources.some((source) => source.canMove);
  /** @type {<T>(suffix: string) => Promise<T | null>} It gives null for a tenant that is unknown or unfinished. */
  const read = (suffix) =>
    call('GET', path + suffix).catch((/** @type {unknown} */ error) => {
      if (
        error instanceof ApiError &&
        ['TENANT_UNKNOWN', 'TENANT_INVALID'].includes(error.code ?? '')
      )
        return null;
      throw error;
    });
  /** @type {() => Promise<unknown>} */
  const refreshAll = () =>
    Promise.all([record, history, storage, move].flatMap((each) => each?.refresh() ?? []));

  /** @param {Tenant} tenant */
  function actionsFor(tenant) {
    const resume = () =>
      call('POST', `${path}/resume`, {}).then(
        () => (notify(`Resumed ${tenant.id}.`), refreshAll()),
      );
    const [canChange, isCreated] = [fleet.canChangeTenants, tenant.status !== 'provisioning'];
    return [
      canChange &&
        tenant.status === 'active' &&
        button('Suspend…', () => openSuspend(tenant, fleet, refreshAll)),
      canChange && tenant.status === 'suspended' && button('Resume', resume),
      canChange &&
        canMove &&
        isCreated &&
        button('Move…', () => openMove(tenant, fleet, refreshAll)),
      canMove && isCreated && button('Export', () => download(tenant).then(history.refresh)),
      canChange && button('Drop…', () => openDrop(tenant, fleet), { kind: 'danger' }),
    ];
  }

  /** @param {Tenant | null} tenant */
  const renderRecord = (tenant) =>
    tenant
      ? [
          el(
            'div',
            { class: 'heading' },
            el('bdi', { class: 'name' }, tenant.name),
            el('div', { class: 'actions' }, actionsFor(tenant)),
          ),
          recordOf(tenant),
        ]
      : empty('No tenant has this id. It may have been removed.');

  /** @param {{ items: Storage[] } | null} found */
  function renderStorage(found) {
    if (!found) return undefined;
    const isBehind = found.items.some(({ migrations }) => migrations.pending.length > 0);
    const run =
      isBehind &&
      el(
        'p',
        {},
        button('Run its migrations', () => migrate(id).finally(() => void refreshAll())),
      );
    return el(
      'div',
      { class: 'grid' },
      card('Size', found.items.map(sizeOf)),
      card('Migrations', found.items.map(migrationsOf), run),
    );
  }

  let wasMoving = false;
  /** @param {MoveStatus | null} status */
  function renderMove(status) {
    if (wasMoving && status?.state !== 'running') void refreshAll();
    wasMoving = status?.state === 'running';
    return status && moveOf(status, () => call('DELETE', `${path}/move`).then(refreshAll));
  }

  const record = live(
    view,
    () => read(''),
    renderRecord,
    () => 10_000,
  );
  const history = historyOf(view, 10, id);
  const storage = hasData ? live(view, () => read('/storage'), renderStorage) : undefined;
  const move = canMove
    ? live(
        view,
        () => read('/move'),
        renderMove,
        (status) => (status?.state === 'running' ? POLL_MS : 10_000),
      )
    : undefined;
  return [
    heading([el('a', { href: '#/tenants' }, 'Tenants'), ` / ${id}`]),
    el('section', { class: 'card', 'aria-label': 'Record' }, record.node),
    move?.node,
    storage?.node,
    card('History', history.node),
  ];
}
