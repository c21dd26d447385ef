import { request as httpRequest } from 'node:http';
import { gunzipSync } from 'node:zlib';
import { type INestApplication, VersioningType } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { fromHeader } from 'nestjs-typeorm-tenancy';
import { describeWith, waitFor } from '../support/servers';
import { newFleet, OperatorGuard, startWithAdmin, TOKEN } from './world';

/** Unlike `fetch`, this sends any header, and the path as it is. */
function send(
  url: string,
  method: string,
  headers: Record<string, string>,
  path = new URL(url).pathname,
) {
  return new Promise<number | undefined>((resolve, reject) => {
    httpRequest(url, { method, headers, path }, (response) => resolve(response.resume().statusCode))
      .on('error', reject)
      .end();
  });
}

describe.each(['express', 'fastify'] as const)('the console on %s', (listen) => {
  const tenants = () => [{ id: 'acme' }];
  const admin = { console: true };

  it('is not there unless it is asked for', async () => {
    const { url, call } = await startWithAdmin({ tenants: tenants() }, { listen });
    expect((await fetch(`${url}/admin/tenancy/console`)).status).toBe(404);
    expect((await call('POST', '/tenants/acme/export', {})).status).toBe(404);
  });

  it('loads under a prefix, a version and a global guard, and every route stays behind the guards', async () => {
    const configure = (app: INestApplication) =>
      app
        .setGlobalPrefix('api')
        .enableVersioning({ type: VersioningType.URI, defaultVersion: '2' });
    const { url } = await startWithAdmin(
      { tenants: tenants(), resolvers: [fromHeader()], authorize: () => false },
      {
        listen,
        configure,
        admin: { ...admin, path: 'ops' },
        providers: [{ provide: APP_GUARD, useClass: OperatorGuard }],
      },
    );
    const base = `${url}/api/v2/ops`;
    for (const address of [`${base}/console`, `${base}/console/`, `${base}/console?from=mail`]) {
      const page = await fetch(address, { headers: { 'x-tenant-id': 'nobody' } });
      expect([address, page.status]).toEqual([address, 200]);
      expect(page.headers.get('content-security-policy')).toMatch(
        /^default-src 'none'; script-src 'self';.*frame-ancestors 'none'/,
      );
      const files = [...(await page.text()).matchAll(/(?:src|href)="([^#"]+)"/g)].map(
        ([, name]) => new URL(name!, address),
      );
      const types = await Promise.all(
        files.map(async (file) => (await fetch(file)).headers.get('content-type')?.split(';')[0]),
      );
      expect(types).toEqual(['image/svg+xml', 'text/css', 'text/javascript']);
    }
    for (const name of ['nope.mjs', '..%2Fconsole-files.ts', '../console-files.ts', 'constructor'])
      expect([name, await send(url, 'GET', {}, `/api/v2/ops/console/${name}`)]).toEqual([
        name,
        404,
      ]);

    const document = await (
      await fetch(`${base}/openapi.json`, { headers: { cookie: `session=${TOKEN}` } })
    ).json();
    expect(Object.keys(document.paths)).toContain('/tenants/{id}/export');
    for (const [path, item] of Object.entries<object>(document.paths))
      for (const method of Object.keys(item).filter((key) => key !== 'parameters'))
        expect([
          method,
          path,
          await send(base + path.replace('{id}', 'console'), method, {}),
        ]).toEqual([method, path, 403]);
  });

  it("refuses what another site sends with the operator's cookie, whatever CORS allows", async () => {
    const configure = (app: INestApplication) =>
      app.enableCors({ origin: true, credentials: true });
    const { url, manager } = await startWithAdmin(
      { tenants: tenants() },
      { listen, admin, configure },
    );
    const suspend = (headers: Record<string, string>) =>
      send(`${url}/admin/tenancy/tenants/acme/suspend`, 'POST', headers);
    const cookie = `session=${TOKEN}`;
    const refused: Record<string, string>[] = [
      { cookie, 'sec-fetch-site': 'cross-site' },
      { cookie, 'sec-fetch-site': 'same-site', origin: url },
      { cookie, origin: 'http://other.example' },
      { cookie, origin: 'null' },
      { cookie, origin: 'http://other.example', authorization: 'Bearer anything' },
    ];
    for (const headers of refused)
      expect([headers, await suspend(headers)]).toEqual([headers, 403]);
    expect((await manager.get('acme'))?.status).toBe('active');
    const taken: Record<string, string>[] = [
      { cookie },
      { cookie, origin: url },
      { cookie, origin: 'https://ops.example', 'sec-fetch-site': 'same-origin' },
      { cookie, origin: 'http://ops.example', 'x-forwarded-host': 'ops.example' },
      { authorization: `Bearer ${TOKEN}`, 'sec-fetch-site': 'cross-site' },
    ];
    for (const headers of taken) expect([headers, await suspend(headers)]).toEqual([headers, 200]);
  });

  describeWith('postgres', 'its export', () => {
    it('streams an archive, and frees its snapshot when the client leaves', async () => {
      const { options, sql, a, box } = await newFleet('postgres');
      const app = await startWithAdmin(options(), { listen, admin });
      await app.manager.create({ id: a });
      await sql(
        `INSERT INTO tenant_${a}.note SELECT '${a}', md5(n::text) || md5((-n)::text) FROM generate_series(1, 20000) n`,
      );
      const download = (signal?: AbortSignal) =>
        fetch(`${app.url}/admin/tenancy/tenants/${a}/export`, {
          method: 'POST',
          body: '{}',
          headers: { authorization: `Bearer ${TOKEN}`, 'content-type': 'application/json' },
          signal,
        });
      const lines = gunzipSync(await (await download()).arrayBuffer())
        .toString()
        .trim()
        .split('\n');
      expect([JSON.parse(lines[0]!).tenant, JSON.parse(lines.at(-1)!)]).toEqual([
        a,
        { sha256: expect.any(String) },
      ]);

      const leaving = new AbortController();
      await download(leaving.signal);
      leaving.abort();
      const open = `SELECT 1 FROM pg_stat_activity WHERE datname = '${box.database}' AND xact_start IS NOT NULL AND pid <> pg_backend_pid() AND backend_type = 'client backend'`;
      await waitFor('the snapshot to end', async () => (await sql(open)).length === 0, 20_000);
      expect((await app.call('POST', '/tenants/nobody/export', {})).status).toBe(404);
    });
  });
});
