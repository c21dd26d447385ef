import { setTimeout as sleep } from 'node:timers/promises';
import { type Answer, Client } from './client';
import { orderAndKill } from './killed-sender';
import type { Shop } from './shop';

/** Each demo tenant, with its database and schema in a service. */
const TENANTS = [
  { id: 'acme', sku: 'anvil', placeIn: (service: string) => `${service}.public` },
  { id: 'globex', sku: 'laser', placeIn: (service: string) => `${service}.${service}_globex` },
  { id: 'initech', sku: 'stapler', placeIn: (service: string) => `${service}_initech.public` },
];

/** Makes real requests and prints their answers. Resolves to the number of wrong ones. */
export async function runTour(shop: Shop): Promise<number> {
  const { gateway, orders, cluster, password } = shop;
  let wrong = 0;
  const skus = new Map<string, string>();

  function check(title: string, actual: string, expected: string, more = ''): void {
    console.log(
      `  ${actual === expected ? 'ok   ' : 'WRONG'} ${title.padEnd(28)} ${actual}${more}`,
    );
    if (actual === expected) return;
    console.log(`        ${'expected'.padEnd(28)} ${expected}`);
    wrong++;
  }
  function step(title: string, answer: Answer, expected: string): Answer {
    if (answer.order) skus.set(answer.order.id, answer.order.sku);
    check(
      title,
      describe(answer, skus),
      expected,
      answer.servedBy && `, via ${answer.servedBy.instance}`,
    );
    return answer;
  }
  const from = (place: string, server: 'primary' | 'replica') =>
    `from ${place} on the ${server} :${cluster[server].port}`;

  const visitor = new Client(gateway.url);
  const admin = await visitor.logIn('admin@shop.example', password);
  const tenants = await Promise.all(
    TENANTS.map(async (tenant) => {
      await admin.untilReady(tenant.id);
      return { ...tenant, user: await visitor.logIn(`user@${tenant.id}.example`, password) };
    }),
  );

  console.log("\nAn order goes to the tenant's rows, schema or database, on the primary:");
  for (const { id, sku, user, placeIn } of tenants) {
    const answer = await user.send('POST /orders', { sku });
    step(`${id} orders`, answer, `201 [${sku}] ${from(placeIn('orders'), 'primary')}`);
  }

  console.log('\nA @ReadOnly method reads the same place on the replica:');
  await cluster.replica.waitUntilCaughtUp();
  for (const { id, sku, user, placeIn } of tenants) {
    const answer = await user.send('GET /orders');
    step(`${id} lists its orders`, answer, `200 [${sku}] ${from(placeIn('orders'), 'replica')}`);
  }

  console.log("\nThe order's event has become an invoice in billing, for the same tenant:");
  for (const { id, sku, user, placeIn } of tenants) {
    const answer = await user.until('GET /invoices', ({ invoices }) => invoices?.length);
    step(`${id} lists its invoices`, answer, `200 [${sku}] ${from(placeIn('billing'), 'replica')}`);
  }

  const acme = tenants[0]!.user;
  console.log('\nNo one gets at another tenant:');
  const forged = await acme.with({ 'x-tenant-id': 'globex' }).send('GET /orders');
  step("acme, with globex's header", forged, `200 [anvil] ${from('orders.public', 'replica')}`);
  const abroad = await acme.with({ host: 'globex.localhost' }).send('GET /orders');
  step("acme, at globex's host", abroad, '400 TENANT_INVALID');
  const direct = await new Client(orders[0].url, { 'x-tenant-id': 'acme' }).send('GET /orders');
  step('unsigned, past the gateway', direct, '403 TENANT_FORBIDDEN');

  console.log("\nWith the replica paused, a write's consistency token keeps the next read fresh:");
  await cluster.replica.pauseReplay();
  const primary = from('orders.public', 'primary');
  const placed = await acme.send('POST /orders', { sku: 'rocket' });
  step('acme orders', placed, `201 [rocket] ${primary}`);
  const fresh = acme.with({ 'x-consistency-token': placed.consistencyToken ?? '' });
  const listed = await fresh.send('GET /orders');
  step('acme lists, with the token', listed, `200 [rocket, anvil] ${primary}`);
  await cluster.replica.resumeReplay();

  console.log(
    '\nAn instance is killed between its commit and its event. The outbox sends it anyway:',
  );
  const { user: globex } = tenants[1]!;
  const killed = await orderAndKill(shop, admin, { id: 'globex', user: globex, sku: 'magnet' });
  step('globex orders', killed, `201 [magnet] ${from('orders.orders_globex', 'primary')}`);
  console.log(`        kill -9 ${killed.servedBy?.instance}; another takes over within 10 s`);
  const billed = await globex.until('GET /invoices', ({ invoices }) => invoices?.length === 2);
  step(
    'globex lists its invoices',
    billed,
    `200 [magnet, laser] ${from('billing.billing_globex', 'replica')}`,
  );

  console.log(
    '\nA tenant moves from rows to a database of its own, while its orders keep arriving:',
  );
  await admin.send('POST /admin/tenancy/tenants', { id: 'hooli', description: 'row isolation' });
  await admin.untilReady('hooli');
  const email = 'user@hooli.example';
  await admin.send('POST /admin/users', { email, password, tenantIds: ['hooli'] });
  const hooli = await visitor.logIn(email, password);
  const order = () => hooli.send('POST /orders', { sku: 'stapler' });
  step('hooli orders', await order(), `201 [stapler] ${primary}`);
  const moving = admin.send('POST /admin/tenants/hooli/own-database', {});
  const answers: Answer[] = [];
  // The list below has room for 100 orders.
  while (!(await Promise.race([moving, sleep(answers.length < 60 ? 25 : 2_000)])))
    answers.push(await order());
  const { http, move } = await moving;
  check('the admin moves it', String(http), '201', `, with a pause of ${move?.pauseMs} ms`);
  const taken = answers.filter((answer) => answer.http === 201).length;
  check(
    'orders taken meanwhile',
    `${taken} of ${answers.length}`,
    `${answers.length} of ${answers.length}`,
  );
  const last = step(
    'hooli orders',
    await order(),
    `201 [stapler] ${from('orders_hooli.public', 'primary')}`,
  );
  const all = await hooli
    .with({ 'x-consistency-token': last.consistencyToken ?? '' })
    .send('GET /orders');
  check('hooli lists its orders', `${all.orders?.length} orders`, `${taken + 2} orders`);

  return wrong;
}

function describe(answer: Answer, skus: Map<string, string>): string {
  const { http, code, order, orders, invoices, servedBy: by } = answer;
  const items =
    invoices?.map(({ orderId }) => skus.get(orderId) ?? orderId) ??
    (order ? [order] : orders)?.map(({ sku }) => sku);
  const place = by && `from ${by.database}.${by.schema} on the ${by.server} :${by.port}`;
  return [http, code, items && `[${items.join(', ')}]`, place].filter(Boolean).join(' ');
}
