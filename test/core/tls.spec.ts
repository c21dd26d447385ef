import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { boot, codeOf, portOf, sandbox, type TestApp } from '../support/app';
import { Item } from '../support/item';
import { within } from '../support/scopes';
import {
  ALL_ENGINES,
  describeWith,
  type OwnedCluster,
  startCluster,
  waitFor,
} from '../support/servers';

const VERIFY_HOST = {
  postgres: 'sslmode=verify-full&sslrootcert=',
  mariadb: 'sslMode=VERIFY_IDENTITY&ssl-ca=',
  mysql: 'sslMode=VERIFY_IDENTITY&ssl-ca=',
};
const CIPHER = {
  postgres: 'SELECT cipher AS "Value" FROM pg_stat_ssl WHERE pid = pg_backend_pid()',
  mariadb: "SHOW SESSION STATUS LIKE 'Ssl_cipher'",
  mysql: "SHOW SESSION STATUS LIKE 'Ssl_cipher'",
};

for (const engine of ALL_ENGINES) {
  describeWith([engine, 'openssl'], `TLS from a URL, on ${engine}`, () => {
    let folder: string;
    let cluster: OwnedCluster | undefined;
    let test: TestApp | undefined;

    function selfSigned(name: string, altName: string) {
      const [file, keyFile] = [path.join(folder, `${name}.crt`), path.join(folder, `${name}.key`)];
      const request = `req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=${name} -addext subjectAltName=${altName}`;
      execFileSync('openssl', [...request.split(' '), '-out', file, '-keyout', keyFile], {
        stdio: 'pipe',
      });
      return { file, cert: readFileSync(file, 'utf8'), key: readFileSync(keyFile, 'utf8') };
    }

    /** Only the primary's URL asks for TLS: the admin and the replica take it from there. */
    async function connect(host: string, trusted: string, extra?: object) {
      await test?.close();
      const box = await sandbox(cluster!);
      const source = box.source({ isolation: 'database', entities: [Item] });
      const at = (url = '') => url.replace('127.0.0.1', host).replace(/\?.*/, '');
      const url = `${at(source.url)}?${VERIFY_HOST[engine]}${trusted}`;
      const replicas = box.replicas.map((replica) => ({ url: at(replica.url) }));
      const id = box.id('a');
      const app = (test = await boot({
        tenants: [{ id }],
        dataSources: {
          default: { ...source, url, adminUrl: at(source.adminUrl), replicas, extra },
        },
      }));
      const ask = async () => ({
        port: await portOf(app.db),
        cipher: (await app.db.query(CIPHER[engine]))[0].Value,
      });
      return {
        primary: () => app.as(id, ask),
        replica: () => app.as(id, () => within.readOnly(ask)),
      };
    }

    beforeAll(() => void (folder = mkdtempSync(path.join(tmpdir(), 'tenancy-tls-'))));

    afterEach(async () => {
      await test?.close();
      await cluster?.stop();
      test = cluster = undefined;
    });

    afterAll(() => rmSync(folder, { recursive: true }));

    it("encrypts a tenant's connections, to the replica too", async () => {
      const tls = selfSigned('server', 'DNS:localhost');
      cluster = await startCluster(engine, { tls });
      const { primary, replica } = await connect('localhost', tls.file);
      const cipher = expect.stringMatching(/AES|CHACHA/);
      expect(await primary()).toEqual({ port: cluster.primary.port, cipher });
      const { port } = cluster.replica;
      await waitFor('the replica', async () => (await replica()).port === port);
      expect(await replica()).toEqual({ port, cipher });
      const withoutTls = await connect('localhost', tls.file, { ssl: false });
      expect(await withoutTls.primary()).toEqual({ port: cluster.primary.port, cipher });
      expect(test!.logs.join()).toContain('extra.ssl asks for less');
    });

    it('refuses a server that another authority vouches for', async () => {
      const tls = selfSigned('server', 'DNS:localhost');
      cluster = await startCluster(engine, { tls, replicas: 0 });
      const other = selfSigned('other', 'DNS:localhost').file;
      for (const ssl of [undefined, { rejectUnauthorized: false }, { ca: tls.cert }]) {
        const { primary } = await connect('localhost', other, ssl && { ssl });
        expect(await codeOf(primary)).toBe('DATA_SOURCE_UNAVAILABLE');
        expect(test!.logs.join()).toMatch(/self.signed/i);
      }
    });

    it("refuses a server with another host's certificate", async () => {
      const tls = selfSigned('server', 'DNS:db.example');
      cluster = await startCluster(engine, { tls, replicas: 0 });
      const anyHost = { ssl: { checkServerIdentity: () => undefined, verifyIdentity: false } };
      for (const extra of [undefined, anyHost]) {
        const { primary } = await connect('localhost', tls.file, extra);
        expect(await codeOf(primary)).toBe('DATA_SOURCE_UNAVAILABLE');
        expect(test!.logs.join()).toMatch(/altnames/);
      }
    });

    if (engine === 'postgres') {
      it('checks a server that is named by its address against that address', async () => {
        const tls = selfSigned('server', 'IP:127.0.0.1');
        cluster = await startCluster(engine, { tls, replicas: 0 });
        expect(await codeOf((await connect('127.0.0.1', tls.file)).primary)).toBe('no error');
        expect(await codeOf((await connect('localhost', tls.file)).primary)).toBe(
          'DATA_SOURCE_UNAVAILABLE',
        );
      });
    }
  });
}
