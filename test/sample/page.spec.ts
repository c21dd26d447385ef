import type { Browser, Page } from 'playwright-core';
import { Client } from '../../scripts/tour/client';
import type { Shop } from '../../scripts/tour/shop';
import { launchChromium } from '../support/browser';
import { describeWith } from '../support/servers';
import { buildAndStartShop } from './built-shop';

describeWith(['postgres', 'chromium'], "the sample's page", () => {
  let shop: Shop;
  let browser: Browser;
  let admin: Client;
  const scriptErrors: Error[] = [];

  const rowOf = (page: Page, table: string, hasText: string | RegExp) =>
    page.getByRole('table', { name: table }).getByRole('row').filter({ hasText }).first();

  /** Types each text into the field that has the focus, with a Tab between and Enter at the end. */
  async function fillIn(page: Page, ...texts: string[]) {
    for (const [index, text] of texts.entries()) {
      if (index > 0) await page.keyboard.press('Tab');
      await page.keyboard.type(text);
    }
    await page.keyboard.press('Enter');
  }

  async function logIn(email: string, password = shop.password): Promise<Page> {
    const page = await browser.newPage({ viewport: { width: 1000, height: 600 } });
    page.setDefaultTimeout(60_000);
    page.on('pageerror', (error) => scriptErrors.push(error));
    await page.goto(shop.gateway.url);
    await page.locator('[name=email]:focus').waitFor();
    await fillIn(page, email, password);
    return page;
  }

  beforeAll(async () => {
    shop = await buildAndStartShop();
    admin = await new Client(shop.gateway.url).logIn('admin@shop.example', shop.password);
    await admin.untilReady('globex');
    browser = await launchChromium();
  }, 400_000);

  afterEach(async () => {
    await Promise.all(browser?.contexts().map((context) => context.close()) ?? []);
    expect(scriptErrors.splice(0)).toEqual([]);
  });

  afterAll(async () => {
    await browser?.close();
    await shop?.stop();
  });

  it('says so when a password is wrong', async () => {
    const page = await logIn('user@globex.example', 'wrong');
    expect(await page.locator('[role=alert]:not(:empty)').innerText()).toMatch(/is wrong/);
  });

  it('takes an order by keyboard alone, and shows its invoice and who answered', async () => {
    const page = await logIn('user@globex.example');
    await rowOf(page, 'Who answered', 'GET /invoices').waitFor();
    await fillIn(page, 'Laser', '3');
    expect(await rowOf(page, 'Orders', 'open, due').innerText()).toMatch(/laser\s+3\s+\$1,350.00/);
    expect(await rowOf(page, 'Who answered', 'POST /orders').innerText()).toMatch(
      new RegExp(`201\torders-[12]\torders\torders_globex\tprimary :${shop.cluster.primary.port}`),
    );
    if (process.env.SCREENSHOT)
      await page.screenshot({ path: process.env.SCREENSHOT, fullPage: true });
  });

  it('lets an admin create and suspend a tenant, whose name stays text', async () => {
    const name = '<b>Hooli</b> & "Sons"';
    const page = await logIn('admin@shop.example');
    await rowOf(page, 'Tenants', 'globex').waitFor();
    await fillIn(page, 'hooli', name, 'schema', 'user@hooli.example', shop.password);
    const row = rowOf(page, 'Tenants', 'hooli');
    await row.filter({ hasText: 'billing, gateway, orders' }).waitFor();
    expect(await row.getByRole('cell').nth(1).innerText()).toBe(name);
    expect(await page.locator('b').count()).toBe(0);

    const member = await logIn('user@hooli.example');
    await rowOf(member, 'Who answered', 'billing_hooli').waitFor();
    await page.getByRole('button', { name: 'Suspend hooli' }).press('Enter');
    await row.filter({ hasText: 'suspended' }).waitFor();
    expect(await page.locator(':focus').getAttribute('aria-label')).toBe('Resume hooli');
    await member.getByRole('button', { name: 'Refresh' }).press('Enter');
    expect(await member.locator('[role=alert]:not(:empty)').innerText()).toMatch(/suspended/);
  });

  it('lets an admin move a tenant to a database of its own while it keeps ordering', async () => {
    await admin.untilReady('acme');
    const [member, page] = [await logIn('user@acme.example'), await logIn('admin@shop.example')];
    await rowOf(member, 'Who answered', 'GET /invoices').waitFor();
    await member.getByRole('button', { name: 'Keep ordering' }).press('Enter');
    await rowOf(member, 'Who answered', /POST \/orders\s*201.*public/).waitFor();
    await page.getByRole('button', { name: 'Move acme to a database' }).press('Enter');
    await page
      .getByRole('status')
      .filter({ hasText: /paused for \d+ ms/ })
      .waitFor();
    await rowOf(member, 'Who answered', /POST \/orders\s*201.*orders_acme/).waitFor();
    expect(await member.locator('[role=alert]').innerText()).toBe('');
    if (process.env.ADMIN_SCREENSHOT)
      await page.screenshot({ path: process.env.ADMIN_SCREENSHOT, fullPage: true });
  });

  it('opens the consoles, where a drop reaches every service and names the admin', async () => {
    const page = await logIn('admin@shop.example');
    async function open(button: string, hash: string) {
      const opening = page.waitForEvent('popup');
      await page.getByRole('button', { name: button }).press('Enter');
      const popup = await opening;
      popup.on('pageerror', (error) => scriptErrors.push(error));
      await popup.getByText('Connections of 4 instances').waitFor();
      await popup.goto(`${popup.url()}#${hash}`);
      return popup;
    }
    const orders = await open('Open the console of orders', '/tenants/initech');
    await orders
      .getByRole('region', { name: 'Size' })
      .getByText(/orders: \d+ rows? in/)
      .waitFor();
    await orders.getByRole('button', { name: 'Drop…' }).press('Enter');
    await fillIn(orders, 'initech');
    const gateway = await open("Open the gateway's console", '/history');
    await rowOf(gateway, 'History', /initech\s*removed.*admin@shop.example.*orders/).waitFor();
    await rowOf(gateway, 'History', /initech\s*dropped.*billing/).waitFor();
    expect(
      await shop.cluster.primary.query("SELECT 1 FROM pg_database WHERE datname LIKE '%initech'"),
    ).toEqual([]);
    const member = await new Client(shop.gateway.url).logIn('user@globex.example', shop.password);
    expect((await member.send('GET /admin/orders/tenants')).http).toBe(403);
  });

  it("shows an admin the pools, and a replica's lag as it grows", async () => {
    const user = await new Client(shop.gateway.url).logIn('user@globex.example', shop.password);
    await user.send('GET /orders');
    const page = await logIn('admin@shop.example');
    expect(await rowOf(page, 'Pools', 'orders-1').innerText()).toMatch(/\d+ of \d+/);
    await rowOf(page, 'Replicas', /\D0 ms/).waitFor();
    await shop.cluster.replica.pauseReplay();
    await user.send('POST /orders', { sku: 'anvil' });
    const lagging = await rowOf(page, 'Replicas', /\d{4} ms/).innerText();
    expect(lagging).toContain(`:${shop.cluster.replica.port}`);
  });
});
