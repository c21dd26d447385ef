import { call } from './api.mjs';
import { action, byId, fillTable, onSubmit, showProblem } from './dom.mjs';

const money = (cents) =>
  (cents / 100).toLocaleString('en-US', { style: 'currency', currency: 'USD' });
const requests = [];
let nextLook;

function note(request, status, { servedBy: by = {} }) {
  const server = by.server && `${by.server} :${by.port}`;
  requests.unshift([request, status, by.instance, by.database, by.schema, server]);
  requests.splice(8);
  fillTable('requests', requests);
}

/** An invoice follows its order by a moment, so this looks again while one is missing. */
async function refresh(looksLeft = 30) {
  const { orders } = await call('GET /orders', undefined, note);
  const { invoices } = await call('GET /invoices', undefined, note);
  const states = new Map(
    invoices.map(({ orderId, status, dueAt }) => [orderId, `${status}, due ${dueAt.slice(0, 10)}`]),
  );
  fillTable(
    'orders',
    orders.map(({ id, createdAt, sku, quantity, totalCents }) => [
      new Date(createdAt).toLocaleString(),
      sku,
      quantity,
      money(totalCents),
      states.get(id) ?? 'on its way',
    ]),
  );
  clearTimeout(nextLook);
  if (looksLeft > 0 && orders.some(({ id }) => !states.has(id)))
    nextLook = setTimeout(() => refresh(looksLeft - 1).catch(showProblem), 1000);
}

async function order({ sku, quantity }) {
  await call('POST /orders', { sku, quantity: Number(quantity) }, note);
  await refresh();
}

/** Sends the form every second, as traffic to watch while an admin moves the tenant. */
function keepOrdering(button) {
  let run;
  async function next(mine) {
    if (run !== mine) return;
    await order(Object.fromEntries(new FormData(byId('order')))).catch(showProblem);
    setTimeout(next, 1000, mine);
  }
  button.onclick = () => {
    run = run ? undefined : {};
    button.textContent = run ? 'Stop ordering' : 'Keep ordering';
    if (run) next(run);
  };
}

export async function showMember() {
  onSubmit('order', order);
  keepOrdering(byId('keep-ordering'));
  byId('refresh').onclick = action(refresh);

  const { products } = await call('GET /products');
  for (const { sku, name, priceCents } of products)
    byId('order').elements.sku.add(new Option(`${name}, ${money(priceCents)}`, sku));
  await refresh();
}
