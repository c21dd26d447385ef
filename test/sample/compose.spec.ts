import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { Sandbox } from '../../scripts/servers/sandbox';
import { Client } from '../../scripts/tour/client';
import {
  describeWith,
  type Endpoint,
  freePort,
  type NodeService,
  startKafka,
  startNodeService,
} from '../support/servers';
import { run } from './built-shop';
import { compose, createCatalog, startNginx, startPostgresPair } from './compose-servers';
import { buildImage, type Image } from './dockerfile';

describe('docker-compose.yml', () => {
  it('publishes only nginx, on loopback', () => {
    const published = Object.entries(compose).filter(([, { ports }]) => ports);
    expect(published).toMatchObject([['nginx', { ports: ['127.0.0.1:8080:8080'] }]]);
  });

  it('pins each image, and checks its health', () => {
    const pulled = Object.values(compose).filter(({ image }) => image);
    expect(pulled).toHaveLength(5);
    for (const service of pulled) {
      expect(service.image).toMatch(/:\d+\.\d+/);
      expect(service.healthcheck).toHaveProperty('test');
    }
  });
});

describeWith(['postgresTools', 'mariadb', 'kafka', 'nginx'], 'Compose, with no Docker', () => {
  const gatewayEnv = compose.gateway!.environment!;
  const cleanUps: (() => Promise<unknown>)[] = [];
  let image: Image;
  let catalog: Endpoint;
  let services: NodeService[];
  let visitor: Client;
  let replicaPort: number;

  beforeAll(async () => {
    const folder = await mkdtemp(path.join(tmpdir(), 'tenancy-image-'));
    cleanUps.push(() => rm(folder, { recursive: true }));
    image = await buildImage(folder);

    const sandbox = await Sandbox.create('compose', (made) => Promise.resolve(made));
    cleanUps.push(() => sandbox.remove());
    const { primary, replica } = await startPostgresPair(sandbox);
    replicaPort = replica;
    catalog = await createCatalog();
    const kafka = await startKafka();
    cleanUps.push(() => kafka.remove());

    const instances: { name: string; port: number }[] = [];
    for (const name of ['gateway', 'billing', 'orders']) {
      for (let i = 0; i < (compose[name]!.deploy?.replicas ?? 1); i++)
        instances.push({ name, port: await freePort() });
    }
    const urlsOf = (service: string) =>
      instances.filter(({ name }) => name === service).map((i) => `http://127.0.0.1:${i.port}`);
    // Compose's host names, and what stands in for each.
    const hosts = Object.entries({
      'primary:5432': `127.0.0.1:${primary}`,
      'replica:5432': `127.0.0.1:${replica}`,
      'catalog:3306': `127.0.0.1:${catalog.port}`,
      'kafka:9092': kafka.brokers.join(),
      'dns+http://orders:3000': urlsOf('orders').join(),
      'dns+http://billing:3000': urlsOf('billing').join(),
    });
    const local = (value: string) => hosts.reduce((v, [from, to]) => v.replace(from, to), value);

    const starting = instances.map(async ({ name, port }) => {
      const { command, environment } = compose[name]!;
      const own = Object.entries(environment!).map(([key, value]) => [key, local(value)]);
      const env = { ...image.env, ...Object.fromEntries(own), INSTANCE: `${name}-${port}` };
      const script = path.join(image.workdir, command!.replace(/^node /, ''));
      const service = await startNodeService(script, env, { quiet: true, port });
      cleanUps.push(() => service.stop());
      return service;
    });
    await Promise.allSettled(starting);
    services = await Promise.all(starting);
    visitor = new Client(await startNginx(sandbox, services[0]!.url));
  }, 600_000);

  afterAll(async () => {
    for (const cleanUp of cleanUps.reverse()) await cleanUp();
  });

  it("builds an image that is not root's, and whose health check tells up from down", async () => {
    const check = (PORT: string) =>
      run('sh', ['-c', image.healthcheck!], { env: { ...process.env, PORT } });
    expect(image.user).toBe('node');
    for (const { url } of services) await check(new URL(url).port);
    await expect(check(String(await freePort()))).rejects.toMatchObject({ code: 1 });
  });

  it("prices each tenant's order from MariaDB, and invoices it over Kafka", async () => {
    await catalog.query("UPDATE catalog.products SET price_cents = 7 WHERE sku = 'anvil'");
    const admin = await visitor.logIn(gatewayEnv.ADMIN_EMAIL!, gatewayEnv.ADMIN_PASSWORD!);
    const orders = [];
    for (const id of ['acme', 'globex', 'initech']) {
      await admin.untilReady(id);
      const user = await visitor
        .with({ host: `${id}.localhost`, 'x-tenant-id': 'globex' })
        .logIn(`user@${id}.example`, gatewayEnv.DEMO_PASSWORD!);
      orders.push({ user, ...(await user.send('POST /orders', { sku: 'anvil' })) });
    }
    expect(new Set(orders.map(({ servedBy }) => servedBy?.instance)).size).toBe(2);
    for (const { user, order } of orders) {
      const { invoices } = await user.until(
        'GET /invoices',
        (answer) => answer.invoices?.length && answer.servedBy?.port === replicaPort,
      );
      expect(invoices).toMatchObject([{ orderId: order!.id, totalCents: 7 }]);
    }
  });

  it('has nginx serve the page, pass the host on, hide /status and slow log-ins', async () => {
    expect(await (await fetch(visitor.url)).text()).toContain('<title>Shop</title>');
    const acme = await visitor.logIn('user@acme.example', gatewayEnv.DEMO_PASSWORD!);
    const abroad = await acme.with({ host: 'globex.localhost' }).send('GET /orders');
    expect(abroad.code).toBe('TENANT_INVALID');
    expect((await visitor.send('GET /Status/')).http).toBe(404);
    await visitor.until('POST /Login/', ({ http }) => http === 429);
  });

  it('starts no gateway without its secret', async () => {
    const script = path.join(image.workdir, 'gateway/src/main.js');
    const env = { ...gatewayEnv, REGISTRY_KEY: '' };
    await expect(run(process.execPath, [script], { env })).rejects.toThrow(/Set .* REGISTRY_KEY/);
  });
});
