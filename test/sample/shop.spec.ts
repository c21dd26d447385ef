import { Client } from '../../scripts/tour/client';
import { orderAndKill } from '../../scripts/tour/killed-sender';
import type { Shop } from '../../scripts/tour/shop';
import { describeWith, waitFor } from '../support/servers';
import { buildAndStartShop } from './built-shop';

const TENANTS = '/admin/tenancy/tenants';
const DAY_MS = 86_400_000;

describeWith('postgres', 'the sample shop, through its gateway', () => {
  let shop: Shop;
  let visitor: Client, admin: Client, acme: Client, globex: Client, initech: Client;
  /** The ids of the orders that each user has placed. */
  const placed = new Map<Client, string[]>();

  async function order(user: Client, sku = 'magnet') {
    const answer = await user.send('POST /orders', { sku, quantity: 2 });
    expect(answer).toMatchObject({ http: 201, order: { sku } });
    placed.set(user, [...(placed.get(user) ?? []), answer.order!.id].sort());
    return answer;
  }

  async function expectOwnOrders(user: Client, headers = {}) {
    const { orders } = await user.with(headers).send('GET /orders');
    expect(orders?.map(({ id }) => id).sort()).toEqual(placed.get(user));
  }

  async function expectOwnInvoices(user: Client) {
    const own = placed.get(user)!;
    const { invoices } = await user.until('GET /invoices', (a) => a.invoices!.length >= own.length);
    expect(invoices!.map(({ orderId }) => orderId).sort()).toEqual(own);
    return invoices!;
  }

  async function addUser(name: string, tenantIds: string[]) {
    const user = { email: `${name}@example.com`, password: shop.password, tenantIds };
    expect(await admin.send('POST /admin/users', user)).toMatchObject({ http: 201 });
    return visitor.logIn(user.email, user.password);
  }

  async function addTenant(id: string, more = {}) {
    expect(await admin.send(`POST ${TENANTS}`, { id, ...more })).toMatchObject({ http: 201 });
    return addUser(id, [id]);
  }

  async function instancesServing(user: Client) {
    const names = new Set();
    for (let i = 0; i < 4; i++) names.add((await user.send('GET /orders')).servedBy?.instance);
    return [...names].sort();
  }

  /** Keeps reads of three tenants in flight before, during and after a failure. */
  async function expectReadsToOutlast(failure: () => Promise<unknown>) {
    await shop.cluster.waitUntilCaughtUp();
    let [reads, enough] = [0, Infinity];
    const readers = [acme, globex, initech, acme, globex, initech].map(async (user) => {
      for (; reads < enough; reads++) await expectOwnOrders(user);
    });
    const failing = waitFor('reads to be under way', () => reads >= 30)
      .then(failure)
      .finally(() => (enough = reads + 60));
    await Promise.all([failing, ...readers]);
  }

  beforeAll(async () => {
    shop = await buildAndStartShop();
    visitor = new Client(shop.gateway.url);
    const logIn = async (id: string) => {
      await admin.untilReady(id);
      return visitor.logIn(`user@${id}.example`, shop.password);
    };
    admin = await visitor.logIn('admin@shop.example', shop.password);
    [acme, globex, initech] = [await logIn('acme'), await logIn('globex'), await logIn('initech')];
    for (const user of [acme, globex, initech]) await order(user);
  }, 400_000);

  afterAll(() => shop?.stop());

  it('turns an order into an invoice for the same tenant only, in each isolation', async () => {
    const places = [];
    for (const user of [acme, globex, initech]) places.push((await order(user, 'anvil')).servedBy);
    expect(places).toMatchObject([
      { database: 'orders', schema: 'public', server: 'primary' },
      { database: 'orders', schema: 'orders_globex', server: 'primary' },
      { database: 'orders_initech', schema: 'public', server: 'primary' },
    ]);
    for (const user of [acme, globex, initech]) {
      const invoices = await expectOwnInvoices(user);
      expect(invoices.map(({ totalCents }) => totalCents).sort()).toEqual([1_900, 24_000]);
      await expectOwnOrders(user);
    }
  });

  it('pays no heed to a tenant header or a signature from the client', async () => {
    await shop.cluster.waitUntilCaughtUp();
    await expectOwnOrders(acme, { 'x-tenant-id': 'globex' });
    await expectOwnOrders(acme, { 'x-forwarded-host': 'globex.localhost' });
    await expectOwnOrders(acme, {
      'x-tenant-id': 'globex',
      'x-tenant-signature': 'v1.9999999999.x',
    });
  });

  it('takes the tenant from the host, if the user is a member', async () => {
    const auditor = await addUser('auditor', ['acme', 'GLOBEX']);
    const at = (id: string) => auditor.with({ host: `${id}.localhost` }).send('GET /orders');
    expect((await at('globex')).orders?.map(({ id }) => id).sort()).toEqual(placed.get(globex));
    expect((await at('acme')).orders?.map(({ id }) => id).sort()).toEqual(placed.get(acme));
    expect(await at('initech')).toMatchObject({ http: 403, code: 'TENANT_FORBIDDEN' });
    expect(await auditor.send('GET /orders')).toMatchObject({ code: 'TENANT_REQUIRED' });
  });

  it('refuses an unsigned call straight to a service', async () => {
    const direct = (url: string, call: string) =>
      new Client(url, { ...acme.headers, 'x-tenant-id': 'acme' }).send(call);
    const refusal = { http: 403, code: 'TENANT_FORBIDDEN' };
    expect(await direct(shop.orders[0].url, 'GET /orders')).toMatchObject(refusal);
    expect(await direct(shop.billing.url, 'GET /invoices')).toMatchObject(refusal);
    expect((await new Client(shop.billing.url).send('GET /status')).http).toBe(401);
  });

  it('refuses a wrong password or token, and keeps the admin API for admins', async () => {
    const logIn = (email: string, password: string) =>
      visitor.send('POST /login', { email, password });
    expect((await logIn('user@acme.example', 'wrong')).http).toBe(401);
    expect((await logIn('nobody@acme.example', shop.password)).http).toBe(401);
    expect((await visitor.send('GET /orders')).http).toBe(401);
    const cut = acme.with({ authorization: acme.headers.authorization!.slice(0, -5) });
    expect((await cut.send('GET /orders')).http).toBe(401);
    for (const call of [`GET ${TENANTS}`, 'GET /admin/instances', 'POST /admin/users']) {
      expect((await visitor.send(call)).http).toBe(401);
      expect((await acme.send(call)).http).toBe(403);
    }
  });

  it("lets anyone log in at a tenant's host, where an admin is still no member", async () => {
    const there = visitor.with({ host: 'acme.localhost' });
    const operator = await there.logIn('admin@shop.example', shop.password);
    expect((await operator.send('GET /admin/instances')).http).toBe(200);
    expect(await operator.send('GET /orders')).toMatchObject({ code: 'TENANT_REQUIRED' });
  });

  it('answers bad input with a 400', async () => {
    const bodies = [{}, { sku: 'unlisted' }, { sku: 'anvil', quantity: 0 }, []];
    for (const body of [...bodies, { sku: 'anvil', tenantId: 'globex' }])
      expect(await acme.send('POST /orders', body)).toMatchObject({ http: 400 });
    const settings = { paymentDays: -1 };
    expect((await admin.send(`PATCH ${TENANTS}/acme`, { settings })).http).toBe(400);
  });

  it.each(['row', 'schema', 'database'])(
    'lets a new %s tenant order and be invoiced, with no restart',
    async (isolation) => {
      const dataSources = { orders: { isolation }, billing: { isolation } };
      const user = await addTenant(`new-${isolation}`, { dataSources });
      await admin.untilReady(`new-${isolation}`);
      await order(user);
      await expectOwnInvoices(user);
    },
  );

  it("applies each tenant's own settings, in billing's answer and in its cron job", async () => {
    const user = await addTenant('strict', {
      settings: { paymentDays: 0, creditLimitCents: 2_000 },
    });
    await admin.untilReady('strict');
    await order(user);
    await user.until('GET /invoices', ({ invoices }) => invoices?.[0]?.status === 'overdue');
    expect((await user.send('POST /orders', { sku: 'magnet' })).http).toBe(422);

    const [invoice] = await expectOwnInvoices(globex);
    expect(invoice?.status).toBe('open');
    expect(Math.round((Date.parse(invoice!.dueAt) - Date.now()) / DAY_MS)).toBe(14);
  });

  it('sends the event of an instance that was killed, and makes one invoice of one that comes twice', async () => {
    const sql = (text: string) =>
      shop.cluster.primary.query(text, [], { database: 'orders_initech' });
    const { order: killed } = await orderAndKill(shop, admin, {
      id: 'initech',
      user: initech,
      sku: 'anvil',
    });
    placed.set(initech, [...placed.get(initech)!, killed!.id].sort());
    const columns = 'source, tenant, topic, headers, payload';
    const copies = await sql(
      `INSERT INTO tenancy_outbox.messages (id, ${columns}) SELECT gen_random_uuid(), ${columns} FROM tenancy_outbox.messages RETURNING id`,
    );
    expect(copies).toHaveLength(1);
    await waitFor('both', async () => (await sql('TABLE tenancy_outbox.messages')).length === 0);
    await expectOwnInvoices(initech);
  });

  it('refuses a suspended tenant, and gives a reused id none of the old members', async () => {
    const user = await addTenant('brief');
    await admin.untilReady('brief');
    await admin.send(`POST ${TENANTS}/brief/suspend`);
    expect(await user.send('GET /orders')).toMatchObject({ http: 403, code: 'TENANT_SUSPENDED' });
    expect((await admin.send(`DELETE ${TENANTS}/brief`)).http).toBe(204);
    expect((await admin.send(`POST ${TENANTS}`, { id: 'brief' })).http).toBe(201);
    await user.until('GET /orders', ({ code }) => code === 'TENANT_FORBIDDEN');
  });

  it('serves a tenant from its dedicated instance, and the others from the shared ones', async () => {
    const own = await shop.startOrders('orders-globex');
    const dedicate = (services: object | null) =>
      admin.send(`PATCH ${TENANTS}/globex`, { settings: { services } });
    await dedicate({ orders: [own.url] });
    expect((await order(globex)).servedBy?.instance).toBe('orders-globex');
    await expectOwnInvoices(globex);
    expect(await instancesServing(globex)).toEqual(['orders-globex']);
    expect(await instancesServing(acme)).toEqual(['orders-1', 'orders-2']);
    await dedicate(null);
    await own.stop();
  });

  it('fails no read when the replica goes, and returns to it', async () => {
    await acme.until('GET /orders', ({ servedBy }) => servedBy?.server === 'replica');
    await expectReadsToOutlast(() => shop.cluster.replica.stop());
    expect((await acme.send('GET /orders')).servedBy?.server).toBe('primary');
    await shop.cluster.replica.start();
    await acme.until('GET /orders', ({ servedBy }) => servedBy?.server === 'replica');
  });

  it('fails no read when an instance of orders is killed', async () => {
    await expectReadsToOutlast(() => shop.orders[0].stop('SIGKILL'));
    expect(await instancesServing(acme)).toEqual(['orders-2']);
    await order(acme);
    await expectOwnInvoices(acme);
  });

  it('lists orders but places none while billing is down', async () => {
    await shop.billing.stop();
    expect((await acme.send('POST /orders', { sku: 'anvil' })).http).toBe(503);
    await shop.cluster.waitUntilCaughtUp();
    await expectOwnOrders(acme);
  });
});
