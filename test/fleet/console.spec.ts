import { mkdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { type CallHandler, type INestApplication, Injectable } from '@nestjs/common';
import { TenantManager } from 'nestjs-typeorm-tenancy';
import { TenancyAdminModule } from 'nestjs-typeorm-tenancy/admin';
import { OnOutbox, Outbox, TenancyOutboxModule } from 'nestjs-typeorm-tenancy/outbox';
import type { Browser, Page } from 'playwright-core';
import { map } from 'rxjs';
import {
  AddStars,
  CreateNotes,
  migration,
  nameOf,
  Note,
  placementOf,
} from '../provisioning/schema';
import { gate } from '../provisioning/world';
import { boot, type TestApp } from '../support/app';
import { launchChromium } from '../support/browser';
import { describeWith, waitFor } from '../support/servers';
import { newFleet, numbered, OPERATOR, OperatorGuard, TOKEN } from './world';

const MARKUP = '<img src=x onerror="document.title=1"><b>Evil</b> & Sons';
const SECRET = 'hunter2';
const SECTORS = ['Bakery', 'Dental', 'Freight', 'Garden', 'Legal', 'Optics', 'Travel'];

@Injectable()
class Mailer {
  isDown = true;

  @OnOutbox('mail.send') send() {
    if (this.isDown) throw new RangeError(`the mail server refused ${SECRET}`);
  }
}

describeWith(['postgres', 'chromium'], 'the console, with 10,000 tenants', () => {
  let fleet: Awaited<ReturnType<typeof newFleet>>;
  let browser: Browser;
  /** On Express, under a prefix. It is one release ahead. */
  let one: TestApp;
  /** On Fastify, with an interceptor that wraps every answer. */
  let two: TestApp;
  let page: Page;
  let problems: string[];
  const held = gate();

  const Backfill = migration(3, async (runner) => {
    const placement = await placementOf(runner);
    if (placement.endsWith('globex')) await held.opened;
    if (placement.endsWith('initech')) await runner.query(`SELECT * FROM ${SECRET}`);
  });

  /** With SCREENSHOTS set to a folder, the views are saved there. */
  async function look(name: string) {
    expect(await page.content()).not.toMatch(
      new RegExp(`${SECRET}|${fleet.box.role.password}|${TOKEN}`),
    );
    const folder = process.env.SCREENSHOTS;
    if (!folder) return;
    mkdirSync(folder, { recursive: true });
    await page.screenshot({ path: join(folder, `${name}.png`) });
  }

  async function open(hash: string, { base = `${one.url}/api`, cookie = true } = {}) {
    if (cookie)
      await page
        .context()
        .addCookies([{ name: 'session', value: TOKEN, url: new URL(base).origin }]);
    await page.goto(`${base}/admin/tenancy/console#${hash}`);
  }

  const see = (text: string | RegExp) => page.getByText(text).first().waitFor();
  const inCard = (name: string, text: string | RegExp) =>
    page.getByRole('region', { name }).getByText(text).first().waitFor();

  /** Presses Tab or Shift+Tab until the control with this label has the focus, and then Enter. */
  async function press(label: string) {
    const control = page.locator('a, button').getByText(label, { exact: true }).last();
    const keyToIt = () =>
      control.evaluate((node) => {
        const position = node.compareDocumentPosition(document.activeElement!);
        return position === 0
          ? 'Enter'
          : position & Node.DOCUMENT_POSITION_FOLLOWING
            ? 'Shift+Tab'
            : 'Tab';
      });
    for (let key = '', count = 0; key !== 'Enter'; count++) {
      if (count > 30) throw new Error(`Tab does not reach "${label}".`);
      await page.keyboard.press((key = await keyToIt()));
    }
  }

  beforeAll(async () => {
    fleet = await newFleet('postgres', 'row');
    const start = (
      listen: 'express' | 'fastify',
      configure: (app: INestApplication) => unknown,
      more = {},
    ) =>
      boot(
        fleet.options({
          service: 'orders',
          dataSources: {
            default: fleet.source({ replicas: fleet.box.replicas, logger: 'debug', ...more }),
          },
        }),
        {
          listen,
          configure,
          imports: [
            TenancyAdminModule.forRoot({
              guards: [OperatorGuard],
              visibleSettings: ['plan'],
              console: true,
            }),
            TenancyOutboxModule.forRoot({ dataSources: ['default'], maxAttempts: 1 }),
          ],
          providers: [Mailer],
        },
      );
    const wrap = {
      intercept: (_: unknown, next: CallHandler) => next.handle().pipe(map((data) => ({ data }))),
    };
    two = await start('fastify', (app) => app.useGlobalInterceptors(wrap));
    const manager = two.app.get(TenantManager);
    const dataSources = {
      default: { isolation: 'schema' as const, password: fleet.box.role.password },
    };
    await manager.create({
      id: 'acme',
      name: 'Acme Ltd',
      description: 'Our first customer',
      settings: { plan: 'pro', apiKey: SECRET },
      dataSources,
    });
    for (const id of ['globex', 'initech']) await manager.create({ id, dataSources });
    await manager.create({
      id: 'evil',
      name: MARKUP,
      description: MARKUP,
      settings: { plan: MARKUP, [MARKUP]: 1 },
    });
    await fleet.addTenants(numbered(9_996), (id) => {
      const n = Number(id.slice(1));
      return {
        name: `${SECTORS[n % SECTORS.length]} ${n}`,
        status: n % 400 === 399 ? 'suspended' : null,
      };
    });
    one = await start('express', (app) => app.setGlobalPrefix('api'), {
      migrations: [CreateNotes, AddStars, Backfill],
      migrationsRun: false,
    });
    browser = await launchChromium();
  }, 300_000);

  afterAll(async () => {
    held.open();
    await Promise.all([browser?.close(), one?.close(), two?.close()]);
  });

  beforeEach(async () => {
    page = await browser.newPage({ viewport: { width: 1200, height: 860 }, locale: 'en-US' });
    page.setDefaultTimeout(60_000);
    problems = [];
    page.on('pageerror', (error) => problems.push(error.message));
    page.on(
      'console',
      (message) =>
        /Content.Security|Trusted/i.test(message.text()) && problems.push(message.text()),
    );
    page.on(
      'request',
      (request) =>
        /^(blob:)?http:\/\/127\.0\.0\.1:/.test(request.url()) || problems.push(request.url()),
    );
  });

  afterEach(async () => {
    await page.context().close();
    expect(problems).toEqual([]);
  });

  it('searches and pages by keyboard, and keeps names as text', async () => {
    await open('/tenants');
    await see('1 to 50 of 10,000');
    await look('tenants');
    await press('Next');
    await see('51 to 100 of 10,000');
    await page.keyboard.press('Enter');
    await see('101 to 150 of 10,000');
    await page.getByLabel('Search').fill('FREIGHT 99');
    await page.getByLabel('Status').selectOption('suspended');
    await see('No tenant matches.');
    await page.getByLabel('Status').selectOption('active');
    await see('1 to 15 of 15');
    await page.reload();
    await see('1 to 15 of 15');
    await page.getByLabel('Search').fill('<b>');
    await press('evil');
    await inCard('Record', MARKUP);
    await inCard('Size', '0 rows in 1 table');
    expect(await page.locator('main img, main b').count()).toBe(0);
    expect(await page.title()).toBe('Tenants / evil - Tenancy console');
    await look('markup');
  });

  it('asks for a bearer token, and takes a tenant through its life by keyboard', async () => {
    await open('/tenants', { base: two.url, cookie: false });
    await page.locator('[name=token]:focus').waitFor();
    await page.keyboard.type('wrong\n');
    await see('That token was refused.');
    await look('sign-in');
    await page.keyboard.type(`${TOKEN}\n`);
    await press('Create a tenant…');
    await page.keyboard.type('acme\n');
    await see('exists already');
    await look('create');
    const id = fleet.id('hooli');
    await page.keyboard.press('Control+A');
    await page.keyboard.type(`${id}\n`);
    await inCard('Record', 'row in');
    await two.as(id, () => two.db.manager.insert(Note, { text: 'a note of hooli' }));

    await press('Suspend…');
    await press('Suspend');
    await press('Resume');
    await inCard('History', 'resumed');
    await press('Move…');
    await page.getByLabel('New isolation').selectOption('schema');
    await press('Check');
    await see('It would copy 1 row in 1 table.');
    await look('move');
    await press('Move');
    await inCard('Move', 'moved, with a pause of');
    await inCard('Record', `tenant_${id}`);
    await inCard('Size', /1 row in 1 table, .*B/);

    const downloading = page.waitForEvent('download');
    await press('Export');
    expect(gunzipSync(readFileSync(await (await downloading).path())).toString()).toContain(
      'a note of hooli',
    );
    await inCard('History', 'exported');
    await inCard('History', OPERATOR);
    await look('tenant');

    await press('Drop…');
    await page.keyboard.type(`${id.slice(0, -1)}\n`);
    expect(await page.getByRole('button', { name: 'Drop', exact: true }).isDisabled()).toBe(true);
    await look('drop');
    await page.keyboard.type(`${id.at(-1)}\n`);
    await see('1 to 50 of 10,000');
    expect(await fleet.hasPlacement(`tenant_${id}`)).toBe(false);
  });

  it('follows migrations that another instance runs, and shows their failures and the findings', async () => {
    await open('/migrations');
    await see('No migrations were run or checked');
    await press('Check for pending');
    await inCard('Latest', nameOf(3));
    await press('Run migrations…');
    await press('Run');
    await open('/migrations', { base: two.url });
    await inCard('Running', 'Placements: 3 of 4');
    await look('migrating');
    held.open();
    await inCard('Latest', '3 migrated');
    await page
      .getByRole('table', { name: 'Failures' })
      .getByRole('row')
      .filter({ hasText: /initech.*QueryFailedError 42P01/ })
      .waitFor();
    await look('migrations');

    await open('/doctor');
    await press('Examine now');
    await inCard('Findings', `Pending: ${nameOf(2)}, ${nameOf(3)}`);
    await inCard('Checks', '10,000 ok');
    await look('doctor');
    await press('initech');
    await inCard('Migrations', nameOf(3));
    await press('Run its migrations');
    await see('It failed (QueryFailedError 42P01)');
  });

  it('shows the outbox, and retries a parked message', async () => {
    await open('/outbox');
    await see('No message is waiting.');
    for (const id of ['acme', 't00001'])
      await two.as(id, () =>
        two.db.transaction(() => two.app.get(Outbox).add('mail.send', { SECRET })),
      );
    await waitFor('them to park', async () => {
      await page.getByRole('button', { name: 'Refresh' }).click();
      await page.locator('[aria-busy=true]').waitFor({ state: 'detached' });
      return page.getByText('The oldest 2 of 2').isVisible();
    });
    await inCard('Parked messages', 'RangeError');
    await look('outbox');
    for (const { app } of [one, two]) app.get(Mailer).isDown = false;
    await press('Retry all');
    await see('No message is parked.');
  });

  it('charts the load of both instances', async () => {
    const ids = ['acme', 'globex', 't00042', 't00777', 't03100', 't08123'];
    let isBusy = true;
    const traffic = (async () => {
      for (let n = 0; isBusy; n++) {
        const [app, id] = [n % 2 ? one : two, ids[Math.floor(Math.random() ** 2.5 * ids.length)]!];
        await app.as(id, () => app.db.manager.count(Note));
        await new Promise((resolve) => setTimeout(resolve, 8 + 6 * Math.sin(n / 300)));
      }
    })();
    try {
      await open('/');
      await see('9,976');
      await inCard('Connections of 2 instances', 'of 80');
      await inCard('Replica lag', 'healthy');
      await inCard('Busiest tenants', 't00042');
      await page.getByRole('img', { name: 'Statements per second' }).waitFor();
      if (process.env.SCREENSHOTS) await page.waitForTimeout(60_000);
      await look('overview');
      await page.emulateMedia({ colorScheme: 'dark' });
      await page.setViewportSize({ width: 420, height: 900 });
      await look('narrow');
      expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(420);
    } finally {
      isBusy = false;
      await traffic;
    }
  });

  it('has states for loading, for errors and for what is not there', async () => {
    const answer = gate();
    await page.route('**/history?*', (route) => answer.opened.then(() => route.abort()), {
      times: 1,
    });
    await open('/history');
    await inCard('Changes', 'Loading…');
    answer.open();
    await inCard('Changes', 'The server did not answer.');
    await look('error');
    await press('Try again');
    await inCard('Changes', 'created');
    await look('history');
    await open('/tenants/nobody');
    await see('No tenant has this id.');
    await open('/tenants/a%2F..%2Fb');
    await see('The console has no such view.');
  });

  it('cannot be made to act, or be framed, by a page of another origin', async () => {
    const base = `${one.url}/api/admin/tenancy`;
    const html = `<iframe name="a" src="${base}/console"></iframe><iframe name="b"></iframe>
      <form method="post" target="b" action="${base}/tenants/acme/suspend"><button>Win</button></form>`;
    const other = createServer((_, response) =>
      response.setHeader('content-type', 'text/html').end(html),
    );
    await new Promise<void>((resolve) => other.listen(0, '127.0.0.1', resolve));
    try {
      await open('/');
      await page.goto(`http://127.0.0.1:${(other.address() as AddressInfo).port}`);
      const answering = page.waitForResponse(/suspend/);
      await page.getByRole('button').click();
      const answer = await answering;
      expect([answer.status(), await answer.request().headerValue('cookie')]).toEqual([
        403,
        `session=${TOKEN}`,
      ]);
      expect(problems.splice(0)).toEqual([expect.stringContaining('frame-ancestors')]);
      expect((await one.app.get(TenantManager).get('acme'))?.status).toBe('active');
    } finally {
      other.close().closeAllConnections();
    }
  });
});
