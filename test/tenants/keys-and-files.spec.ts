// Runs the recipes of docs/keys-and-files.md, as that page has them.

import { randomUUID } from 'node:crypto';
import { mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ListObjectsV2Command, S3Client } from '@aws-sdk/client-s3';
import { Controller, Get, type Provider, type Type } from '@nestjs/common';
import { Redis } from 'ioredis';
import { fromHeader } from 'nestjs-typeorm-tenancy';
import { startObjectStore } from '../../scripts/servers/object-store';
import { start } from '../provisioning/world';
import { codeOf } from '../support/app';
import { docExample } from '../support/doc-example';
import { BROKER_PORTS, describeWith } from '../support/servers';

interface Uploads {
  save(name: string, content: Buffer): Promise<void>;
  read(name: string): Promise<Uint8Array>;
}

interface Carts {
  add(userId: number, item: string): Promise<number>;
  items(userId: number): Promise<string[]>;
}

const recipe = <T>(file: string, name: string) =>
  docExample<Record<string, Type<T>>>('keys-and-files.md', file)[name]!;

/** One id starts the other. */
function newIds(): [string, string] {
  const id = `keys-${randomUUID().slice(0, 8)}`;
  return [id, `${id}2`];
}

/** @param owners The tenant id in each stored name. */
async function expectKeptApart<T>(
  [type, ...providers]: [Type<T>, ...Provider[]],
  store: { write(into: T, text: string): Promise<unknown>; read(from: T): Promise<string> },
  owners: (id: string) => Promise<string[]>,
) {
  const [a, b] = newIds();
  const { app, as, manager } = await start(
    { tenants: [{ id: b }] },
    { providers: [type, ...providers] },
  );
  const write = (id: string, text: string) => as(id, () => store.write(app.get(type), text));
  const read = (id: string) => as(id, () => store.read(app.get(type)));
  const stored = async () => (await owners(a)).map((name) => name.split('@')[0]).sort();
  await manager.create({ id: a });
  for (const id of [a, b]) await write(id, `of ${id}`);
  expect([await read(a), await read(b)]).toEqual([`of ${a}`, `of ${b}`]);

  await manager.remove(a, { drop: true });
  expect([await stored(), await read(b)]).toEqual([[b], `of ${b}`]);
  await manager.remove(b);
  await manager.create({ id: b });
  expect([await stored(), await read(b)]).toEqual([[b], 'nothing']);
}

const uploads = {
  write: (into: Uploads, text: string) => into.save('docs/a.txt', Buffer.from(text)),
  read: (from: Uploads) =>
    from.read('docs/a.txt').then(
      (bytes) => Buffer.from(bytes).toString(),
      ({ code, name }: NodeJS.ErrnoException) =>
        code === 'ENOENT' || name === 'NoSuchKey' ? 'nothing' : name,
    ),
};

describe('uploads on disk', () => {
  let root: string;
  beforeEach(async () => {
    root = process.env.UPLOADS_DIR = await mkdtemp(join(tmpdir(), 'tenancy-uploads-'));
  });
  afterEach(() => rm(root, { recursive: true }));

  it('are apart, go with a drop, and are not inherited', () =>
    expectKeptApart([recipe<Uploads>('disk-uploads.ts', 'DiskUploads')], uploads, () =>
      readdir(root),
    ));

  it("cannot be named so as to reach another tenant's", async () => {
    const type = recipe<Uploads>('disk-uploads.ts', 'DiskUploads');
    const { app, as } = await start({ tenants: [{ id: 'a' }, { id: 'b' }] }, { providers: [type] });
    await as('b', () => uploads.write(app.get(type), 'of b'));
    const name = `../${(await readdir(root))[0]}/docs/a.txt`;
    expect(await codeOf(() => as('a', () => app.get(type).read(name)))).toBe('TENANT_INVALID');
  });
});

describeWith('objectStore', 'uploads in an object store', () => {
  it('are apart, go with a drop, and are not inherited', async () => {
    const { remove, ...options } = await startObjectStore('uploads');
    const client = new S3Client({ ...options, region: 'local', forcePathStyle: true });
    const names = async () => {
      const { Contents = [] } = await client.send(new ListObjectsV2Command({ Bucket: 'uploads' }));
      return Contents.map(({ Key = '' }) => Key);
    };
    const type = recipe<Uploads>('bucket-uploads.ts', 'BucketUploads');
    await expectKeptApart([type, { provide: S3Client, useValue: client }], uploads, names).finally(
      () => (client.destroy(), remove()),
    );
  });
});

describeWith('redis', 'in Redis', () => {
  let redis: Redis;
  const used = new Set<string>();
  const keysOf = (id: string) => (used.add(id), redis.keys(`${id}*`));
  beforeAll(() => void (redis = new Redis(BROKER_PORTS.redis, '127.0.0.1')));
  afterAll(async () => {
    for (const id of used) for (const key of await keysOf(id)) await redis.del(key);
    await redis.quit();
  });

  it('keys are apart, go with a drop, and are not inherited', () =>
    expectKeptApart(
      [recipe<Carts>('carts.ts', 'Carts'), { provide: Redis, useValue: redis }],
      {
        write: (carts, text) => carts.add(1, text),
        read: async (carts) => (await carts.items(1)).join() || 'nothing',
      },
      keysOf,
    ));

  it.each(['express', 'fastify'] as const)('rate limits are too, on %s', async (listen) => {
    @Controller()
    class Pings {
      @Get() ping() {}
    }
    const [a, b] = newIds();
    const providers = [{ provide: Redis, useValue: redis }];
    const withRedis = { module: class RedisModule {}, global: true, providers, exports: providers };
    const { url, manager } = await start(
      {
        tenants: [{ id: a }, { id: b }],
        resolvers: [fromHeader('x-tenant-id')],
        authorize: 'none',
      },
      {
        listen,
        imports: [withRedis, recipe('throttling.ts', 'ThrottlingModule')],
        controllers: [Pings],
        providers: [recipe('carts.ts', 'Carts')],
      },
    );
    const ping = async (id: string) =>
      (await fetch(url, { headers: { 'x-tenant-id': id } })).status;
    for (let count = 0; count < 10; count++) expect(await ping(a)).toBe(200);
    expect([await ping(a), await ping(b)]).toEqual([429, 200]);

    await manager.remove(a);
    await manager.create({ id: a });
    expect(await ping(a)).toBe(200);
    expect(await keysOf(b)).toHaveLength(1);
    await manager.remove(b, { drop: true });
    expect([(await keysOf(a)).length, await keysOf(b)]).toEqual([2, []]);
  });
});
