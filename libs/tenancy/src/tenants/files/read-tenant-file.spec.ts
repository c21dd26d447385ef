import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { readTenantFile } from './read-tenant-file';

const folder = mkdtempSync(join(tmpdir(), 'tenant-file-'));
afterAll(() => rmSync(folder, { recursive: true }));

function read(name: string, content: string | Buffer, encoding?: string) {
  writeFileSync(join(folder, name), content);
  const env = { PASSWORD: 'a: #"b\' ${OTHER}', EMPTY: '' };
  return readTenantFile(join(folder, name), { env, encoding });
}

const url = 'jdbc:postgresql://db:5432/acme?sslmode=require';
const acme = {
  id: 'acme',
  name: 'acme',
  description: 'Müller',
  dataSources: { default: { url, username: 'app', password: '007' } },
};
const SAMPLES = {
  'one.properties': `# Acme\nname=acme\ndescription=Müller\ndatasource.url=${url}\ndatasource.username=app\ndatasource.password=007\ndatasource.driver-class-name=org.postgresql.Driver\n`,
  'one.yaml': `name: acme\ndescription: Müller\ndatasource:\n  url: ${url}\n  username: app\n  password: 007\n`,
  'one.json': JSON.stringify(acme, null, 2),
};
const SAVED_AS: Record<string, (text: string) => string | Buffer> = {
  'clean UTF-8': (text) => text,
  'UTF-8 with a mark': (text) => `\uFEFF${text}`,
  'UTF-16 LE': (text) => Buffer.from(`\uFEFF${text}`, 'utf16le'),
  'UTF-16 BE': (text) => Buffer.from(`\uFEFF${text}`, 'utf16le').swap16(),
  'UTF-16 with no mark': (text) => Buffer.from(text, 'utf16le'),
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  CR: (text) => text.replaceAll('\n', '\r'),
  'blanks at line ends': (text) => text.replaceAll('\n', ' \t\n'),
  'upper-case keys': (text) =>
    text.replace(/\b(name|datasources?|default|url|username|password)\b/gi, (key) =>
      key.toUpperCase(),
    ),
};

describe.each(Object.entries(SAMPLES))('The file %s', (name, text) => {
  it.each(Object.entries(SAVED_AS))('reads the same as %s', async (_, save) => {
    expect(await read(name, save(text))).toEqual(acme);
  });
});

describe('A tenant file', () => {
  it.each([
    ['id: given\nname: named', 'given'],
    ['name: named', 'named'],
    ['name: Acme Corp.', 'stem'],
    ['id: 007', '007'],
    ['{}', 'stem'],
  ])('with %j has the id %s', async (text, id) => {
    expect(await read('stem.yml', text)).toMatchObject({ id });
  });

  it('can hold a whole record, with anchors and merges', async () => {
    const yaml = `
id: acme
status: Suspended
data-sources:
  default: &base { isolation: schema, schema: a, replicas: [{ url: r, weight: 2 }] }
  Reports: { <<: *base, schema: b, admin_url: c }
settings: { maxUsers: 5, a.B: [true, null], none: {} }
`;
    const base = { isolation: 'schema', schema: 'a', replicas: [{ url: 'r', weight: 2 }] };
    expect(await read('a.yaml', yaml)).toEqual({
      id: 'acme',
      status: 'suspended',
      dataSources: { default: base, Reports: { ...base, schema: 'b', adminUrl: 'c' } },
      settings: { maxUsers: 5, 'a.B': [true, null], none: {} },
    });
  });

  it("understands Spring's keys and Java's escapes", async () => {
    const text =
      'spring.datasource.jdbc-url = jdbc\\:mysql\\://db/\\\n   acme\ndatasource.password:\\u00e9\\ \n' +
      'datasource.replicas[0].url=r\ndatasource.replicas[0].weight=3\nsettings.mail.port=25';
    const replicas = [{ url: 'r', weight: 3 }];
    expect(await read('a.properties', text)).toEqual({
      id: 'a',
      dataSources: { default: { url: 'jdbc:mysql://db/acme', password: 'é ', replicas } },
      settings: { mail: { port: '25' } },
    });
  });

  it('fills placeholders once, after parsing', async () => {
    const text = 'settings:\n  a: ${PASSWORD}\n  b: x${UNSET:a:b}${EMPTY:c}\n  c: $${UNSET}';
    const { settings } = await read('a.yaml', text);
    expect(settings).toEqual({ a: 'a: #"b\' ${OTHER}', b: 'xa:b', c: '${UNSET}' });
  });

  it('guesses no code page', async () => {
    const bytes = (text: string) => Buffer.from(text, 'latin1');
    const yaml = bytes('id: a\nname: \x80ü');
    await expect(read('a.yaml', yaml)).rejects.toThrow(/line 2: .*"encoding"/);
    expect(await read('a.yaml', yaml, 'windows-1252')).toMatchObject({ name: '€ü' });
    await expect(read('a.properties', bytes('name=ü'))).rejects.toThrow(/line 1: .*"encoding"/);
  });

  const bomb = Array.from({ length: 30 }, (_, n) => `  a${n + 1}: &a${n + 1} [*a${n}, *a${n}]`);
  it.each([
    ['a.yaml', 'id: a\ndatasource:\n  password: hunter2: x', /line 3: the YAML is malformed/],
    ['a.yaml', 'id: a\ndatasource.password: !hunter2', /line 2: the YAML is malformed/],
    ['a.yaml', 'id: a\ndatasource.password: *hunter2', /line 2: .*quotes/],
    ['a.yaml', 'id: a\ndatasource.password: &hunter2', /line 2: .*quotes/],
    ['a.yaml', 'id: a\ndatasource.password: {hunter2}', /line 2: .*password must be a string/],
    ['a.yaml', 'id: a\ndatasource:\n  url:', /line 3: .*url must be a string/],
    ['a.yaml', 'id: a\n---\nid: b', /line 2: a second YAML document/],
    ['a.yaml', '- id: hunter2', /line 1: expected the keys/],
    ['a.yaml', '# nothing yet\n', /line 1: the file is empty/],
    ['a.yaml', 'settings: &a { b: *a }', /too many/],
    ['a.yaml', `settings:\n  a0: &a0 x\n${bomb.join('\n')}`, /too many/],
    ['a.json', '{\n"id": "a",\n"password": hunter2\n}', /line 3: the JSON is malformed/],
    ['a.json', '{"id": "a",\n"ID": "b"}', /line 2: this key was already set/],
    ['a.json', '{"settings":\n{"__proto__": {"x": 1}}}', /line 2: "__proto__" is a reserved/],
    ['a.json', '['.repeat(100_000), /a.json: it cannot be read/],
    ['a.json', ' '.repeat(300_000), /larger than 256 KB/],
    ['a.properties', 'id=a\ndatasource.pasword=hunter2', /line 2: .*did you mean "password"/],
    ['a.properties', 'datasource.password=\nhunter2', /line 2: this key is not known/],
    ['a.properties', 'id=a\n\ndatasource.url=hunter2${UNSET}', /line 3: .*UNSET is not set/],
    ['a.properties', 'datasource.password=${hunter2', /line 1: a placeholder is malformed/],
    ['a.properties', 'datasource.replicas[999999999].url=x', /line 1: a list skips an index/],
    ['a b.properties', 'status=active', /id must be a string of 1-64/],
  ])('%s that is bad (%#) is refused, and not quoted', async (name, text, message) => {
    const error = await read(name, text).catch((thrown: unknown) => thrown);
    expect(error).toMatchObject({
      code: 'OPTIONS_INVALID',
      message: expect.stringMatching(message),
    });
    expect((error as Error).message).toContain(name);
    expect(inspect(error)).not.toContain('hunter2');
  });
});
