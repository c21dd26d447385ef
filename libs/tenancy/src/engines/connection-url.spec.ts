import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import fc from 'fast-check';
import { parseUrl } from './connection-url';

const parse = (type: string, url: string) => parseUrl(type, url, 'dataSources.default.url');

const PEM = '-----BEGIN CERTIFICATE-----\n';
const folder = mkdtempSync(join(tmpdir(), 'connection-url-'));
const caFile = join(folder, 'ca.pem');
writeFileSync(caFile, PEM);
afterAll(() => rmSync(folder, { recursive: true }));

const verified = { rejectUnauthorized: true };
const unverified = { rejectUnauthorized: false };

describe('parseUrl', () => {
  it.each<[string, string, object]>([
    ['postgres', 'postgresql://', {}],
    [
      'postgres',
      ' POSTGRES://a%40b:p@s:s%2F+@[::1]:5433/my%20db\n',
      { host: '::1', port: 5433, username: 'a@b', password: 'p@s:s/+', database: 'my db' },
    ],
    ['postgres', 'postgres://u@/d?host=/run/pg', { host: '/run/pg', username: 'u', database: 'd' }],
    [
      'postgres',
      'postgres://a:1,[::1]/d?target_session_attrs=read-write',
      { hosts: [{ host: 'a', port: 1 }, { host: '::1' }], database: 'd' },
    ],
    [
      'postgres',
      'postgres://?host=a,b&port=1',
      {
        hosts: [
          { host: 'a', port: 1 },
          { host: 'b', port: 1 },
        ],
      },
    ],
    ['mysql', 'jdbc:mysql://a,b:2', { hosts: [{ host: 'a' }, { host: 'b', port: 2 }] }],
    ['postgres', 'postgres://%2Frun%2Fpg', { host: '/run/pg' }],
    [
      'postgres',
      'jdbc:postgresql://h?user=u&password=p&ApplicationName=a&connectTimeout=3&prepareThreshold=0',
      { host: 'h', username: 'u', password: 'p', applicationName: 'a', connectTimeoutMS: 3000 },
    ],
    ['mysql', 'mariadb://u@/?socket=/run/m.sock', { username: 'u', socketPath: '/run/m.sock' }],
    ['mariadb', 'jdbc:mariadb://h?password=a+b', { host: 'h', password: 'a+b' }],
    [
      'mariadb',
      'jdbc:mysql://h/d?useSSL=false&serverTimezone=UTC&useUnicode=true&amp;characterEncoding=utf8&allowPublicKeyRetrieval=true&autoReconnect=true',
      {
        host: 'h',
        database: 'd',
        ssl: false,
        timezone: 'Z',
        charset: 'utf8mb4',
        extra: { allowPublicKeyRetrieval: true },
      },
    ],
    [
      'mysql',
      'jdbc:mysql://h?useAffectedRows=true&interactiveClient=true&connectionAttributes=app:shop,at:a:b&useConfigs=maxPerformance',
      {
        host: 'h',
        flags: ['-FOUND_ROWS', 'INTERACTIVE'],
        extra: { connectAttributes: { app: 'shop', at: 'a:b' } },
      },
    ],
    ['mysql', 'jdbc:mysql://h?useAffectedRows=false&autocommit=true', { host: 'h' }],
    [
      'mssql',
      'jdbc:sqlserver://h:1433;databaseName=d;password={a;b}}@/?};encrypt=true;trustServerCertificate=true;',
      {
        host: 'h',
        port: 1433,
        database: 'd',
        password: 'a;b}@/?',
        options: { encrypt: true, trustServerCertificate: true },
      },
    ],
    ['mssql', 'jdbc:sqlserver://h\\SQL1', { host: 'h', options: { instanceName: 'SQL1' } }],
    [
      'mssql',
      'mssql://u:p;q@h/d?encrypt=false',
      { host: 'h', username: 'u', password: 'p;q', database: 'd', options: { encrypt: false } },
    ],
    ['oracle', 'oracle://h/svc', { host: 'h', database: 'svc', serviceName: 'svc' }],
    ['better-sqlite3', 'data/100%?.db', { database: 'data/100%?.db' }],
    ['better-sqlite3', 'sqlite:///var/a%20b.db', { database: '/var/a b.db' }],
    ['better-sqlite3', 'jdbc:sqlite::memory:', { database: ':memory:' }],
    ['better-sqlite3', 'file:///C:/a.db?mode=ro', { database: 'C:/a.db', readonly: true }],
  ])('reads the %s URL %j', (type, url, options) => {
    expect(parse(type, url)).toStrictEqual(options);
  });

  it.each<[string, string, unknown]>([
    ['postgres', 'postgres://h?sslmode=disable', false],
    ['postgres', 'postgres://h?sslmode=require', verified],
    ['postgres', 'postgres://h?sslmode=no-verify', unverified],
    ['postgres', 'postgres://h?sslmode=require&uselibpqcompat=true', unverified],
    ['postgres', 'jdbc:postgresql://h?sslmode=require', unverified],
    ['postgres', 'jdbc:postgresql://h?ssl=true', verified],
    ['postgres', 'postgres://h?sslrootcert=CA', { ...verified, ca: PEM }],
    [
      'postgres',
      'jdbc:postgresql://h?sslmode=require&sslrootcert=CA',
      { ...verified, ca: PEM, checkServerIdentity: expect.any(Function) },
    ],
    ['mysql', 'mysql://h?ssl=true', verified],
    ['mysql', 'mysql://h?ssl={"rejectUnauthorized":false}', unverified],
    ['mysql', 'mysql://h?ssl-mode=REQUIRED&ssl-ca=CA', { ...verified, ca: PEM }],
    ['mysql', 'jdbc:mysql://h?useSSL=true', unverified],
    ['mysql', 'jdbc:mysql://h?useSSL=true&verifyServerCertificate=true', verified],
    ['mysql', 'jdbc:mysql://h?sslMode=VERIFY_IDENTITY', { ...verified, verifyIdentity: true }],
    ['mysql', 'jdbc:mariadb://h?useSsl=true', { ...verified, verifyIdentity: true }],
  ])('takes TLS on %s from %s', (type, url, ssl) => {
    expect(parse(type, url.replace(/=CA$/, `=${encodeURIComponent(caFile)}`)).ssl).toEqual(ssl);
  });

  it.each([
    ['GMT%2B8', '+08:00'],
    ['GMT+8', '+08:00'],
    ['-03:30', '-03:30'],
    ['Etc/UTC', 'Z'],
    ['Etc/GMT%2B8', '-08:00'],
    ['Asia/Kolkata', '+05:30'],
    ['LOCAL', 'local'],
  ])('reads the time zone %s as %s', (zone, timezone) => {
    expect(parse('mysql', `jdbc:mysql://?serverTimezone=${zone}`)).toEqual({ timezone });
  });

  it.each([
    ['postgres', 'mysql://u:hunter2@h', /not a URL for the type "postgres"/],
    ['postgres', 'u:hunter2@h', /Start it with postgres:\/\//],
    ['better-sqlite3', 'postgres://u:hunter2@h', /not a SQLite URL/],
    ['cockroachdb', 'postgres://u:hunter2@a:1,b:2/d', /multi-host/],
    ['mssql', 'mssql://u:hunter2@a,b/d', /multi-host/],
    ['postgres', 'postgres://u:hunter2@a,,b/d', /empty entry/],
    ['postgres', `postgres://u:hunter2@${'a,'.repeat(16)}b/d`, /more than 16 hosts/],
    ['postgres', 'postgres://u:hunter2@/d?host=a,b,c&port=1,2', /does not match the hosts/],
    ['postgres', 'postgres://u:hunter2@a,b/d?target_session_attrs=standby', /target_session_attrs/],
    ['mysql', 'jdbc:mysql:replication://a/d?password=hunter2', /multi-host/],
    ['postgres', 'postgres://u:hunter2@h:99999', /port/],
    ['postgres', 'postgres://u:hunter2/x@h/d', /percent-encode/],
    ['postgres', 'postgres://u:1?hunter2=x@h/d', /percent-encode/],
    ['postgres', 'postgres://u:hunter2@::1/d', /IPv6/],
    ['postgres', 'postgres://u:hunter2@h/a%00b', /NUL/],
    ['postgres', 'postgres://h?password=a&hunter2', /not name=value/],
    ['postgres', 'postgres://h?password=hunter2&sslcrl=x', /"sslcrl", which is not supported/],
    ['postgres', 'postgres://h?sslmode=hunter2', /"sslmode".*Use: disable/],
    ['postgres', 'postgres://h?sslmode=require&sslmode=disable', /twice/],
    ['postgres', 'postgres://h?sslmode=require&ssl=false', /contradicts/],
    ['postgres', 'postgres://h?sslrootcert=hunter2', /"sslrootcert".*ENOENT/],
    ['postgres', 'postgres://h?channel_binding=require', /"channel_binding"/],
    ['postgres', 'postgres://h?client_encoding=latin1', /"client_encoding"/],
    ['postgres', 'jdbc:postgresql://h?sslmode=verify-ca', /needs sslrootcert/],
    ['mysql', 'jdbc:mysql://h?sslMode=PREFERRED', /"sslMode"/],
    ['mysql', 'jdbc:mysql://[::1]?sslMode=VERIFY_IDENTITY', /IP address/],
    ['mysql', 'jdbc:mysql://h?trustCertificateKeyStorePassword=hunter2', /PEM/],
    ['mysql', 'jdbc:mysql://h?serverTimezone=Australia/Lord_Howe', /"serverTimezone".*offset/],
    ['mysql', 'jdbc:mysql://h?characterEncoding=utf8&charset=latin1', /different encodings/],
    ['mysql', 'mysql://h?ssl={hunter2', /JSON/],
    ['mssql', 'jdbc:sqlserver://h;password=hunter2;integratedSecurity=true', /integratedSecurity/],
    ['sap', 'sap://u:hunter2@h?encrypt=true', /"encrypt"/],
  ])('refuses for %s the URL %s, and does not repeat it', (type, url, message) => {
    let error: unknown;
    try {
      parse(type, url);
    } catch (thrown) {
      error = thrown;
    }
    expect(error).toMatchObject({
      code: 'OPTIONS_INVALID',
      message: expect.stringMatching(message),
    });
    expect((error as Error).message).toContain('dataSources.default.url');
    expect(inspect(error)).not.toContain('hunter2');
  });

  it('gives back any password that was percent-encoded', () => {
    fc.assert(
      fc.property(fc.string({ unit: 'grapheme', minLength: 1 }), (password) => {
        const encoded = encodeURIComponent(password);
        expect(parse('postgres', `postgres://u:${encoded}@h`).password).toBe(password);
        expect(parse('mysql', `jdbc:mysql://h?password=${encoded}`).password).toBe(password);
      }),
    );
  });
});
