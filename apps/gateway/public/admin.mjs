import { call, openConsole } from './api.mjs';
import { action, byId, fillTable, onSubmit, showProblem } from './dom.mjs';

const TENANTS = '/admin/tenancy/tenants';
let shownTenants;

function switchOf({ id, status }) {
  const [verb, label] = status === 'suspended' ? ['resume', 'Resume'] : ['suspend', 'Suspend'];
  return Object.assign(document.createElement('button'), {
    id: `switch-${id}`,
    className: 'quiet',
    textContent: label,
    ariaLabel: `${label} ${id}`,
    onclick: action(() => call(`POST ${TENANTS}/${id}/${verb}`, {}).then(showTenants)),
  });
}

function moveOf({ id, description = '' }) {
  if (description.includes('database')) return '';
  return Object.assign(document.createElement('button'), {
    id: `move-${id}`,
    className: 'quiet',
    textContent: 'Move to a database',
    ariaLabel: `Move ${id} to a database`,
    onclick: action(async () => {
      const show = (text) => (byId('moved').textContent = text);
      show(`Moving ${id}…`);
      const { move } = await call(`POST /admin/tenants/${id}/own-database`, {}).finally(() =>
        show(''),
      );
      show(`The orders of ${id} have a database of their own. They paused for ${move.pauseMs} ms.`);
      await showTenants();
    }),
  });
}

async function showTenants() {
  const { items } = await call(`GET ${TENANTS}?limit=500`);
  // The table is redrawn only for a change, and the keyboard then keeps its place.
  if (JSON.stringify(items) === shownTenants) return;
  shownTenants = JSON.stringify(items);
  const focused = document.activeElement.id;
  fillTable(
    'tenants',
    items.map((t) => [
      t.id,
      t.name,
      t.description,
      t.status,
      t.ready?.sort().join(', '),
      switchOf(t),
      moveOf(t),
    ]),
  );
  byId(focused)?.focus();
}

async function showInstances() {
  const { instances } = await call('GET /admin/instances');
  fillTable(
    'replicas',
    instances.flatMap(({ instance, replicas = [] }) =>
      replicas.map(({ server, state, lagMs }) => [instance, server, state, `${lagMs} ms`]),
    ),
  );
  fillTable(
    'pools',
    instances.flatMap(({ instance, up, pools }) =>
      up
        ? pools.map((p) => [
            instance,
            p.database,
            p.server,
            p.role,
            `${p.open} of ${p.max}`,
            p.idle,
            p.waiting,
          ])
        : [[instance, 'does not answer', '', '', '', '', '']],
    ),
  );
}

async function watch() {
  await Promise.all([showTenants(), showInstances()]).catch(showProblem);
  setTimeout(watch, 2000);
}

export function showAdmin() {
  byId('orders-console').onclick = () => openConsole('/admin/orders/console');
  byId('gateway-console').onclick = () => openConsole('/admin/tenancy/console');
  let created;
  onSubmit('new-tenant', async ({ tenant: id, title: name, isolation, email, password }) => {
    const dataSources = { orders: { isolation }, billing: { isolation } };
    const description = `${isolation} isolation`;
    // If only the user was refused, the form can be corrected and sent again.
    if (created !== id) await call(`POST ${TENANTS}`, { id, name, description, dataSources });
    created = id;
    await call('POST /admin/users', { email, password, tenantIds: [id] });
    created = undefined;
    byId('new-tenant').reset();
    await showTenants();
  });
  return watch();
}
