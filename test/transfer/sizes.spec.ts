// Limits are in bytes, and memory stays flat whatever the rows' sizes.

import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { gunzipSync, gzipSync } from 'node:zlib';
import { KEY } from '../provisioning/world';
import { describeWith, sharedCluster, waitFor } from '../support/servers';
import { newScene } from './scene';
import type { SmallHeapSettings } from './small-heap-process';
import { describeMoves, messageOf, trustCreators } from './world';

describeMoves('Large values', (engine) => {
  const isPostgres = engine === 'postgres';

  it('are exported, imported and moved whole with a heap of 256 MiB', async () => {
    const [text, bytes] = isPostgres
      ? ['text', 'bytea']
      : ['longtext CHARACTER SET utf8mb4', 'longblob'];
    const old = isPostgres ? text : 'longtext CHARACTER SET latin1';
    const ddl = [`CREATE TABLE file (id int PRIMARY KEY, body ${text}, data ${bytes}, old ${old})`];
    const ids = (from: number, count: number) => Array.from({ length: count }, (_, n) => from + n);
    // A character beyond Latin-1 doubles the size of a string.
    const large = isPostgres
      ? "concat('€', repeat('x', 60 << 20))"
      : "concat('€\n', repeat('é', 7 << 20))";
    const scene = await newScene(engine, {
      ddl,
      seed: [
        `INSERT INTO file (id) VALUES (${ids(1, 2_000).join('), (')})`,
        `INSERT INTO file (id, body) VALUES ${ids(3_000, 1_400)
          .map((id) => `(${id}, repeat('x', 200000))`)
          .join()}`,
        `INSERT INTO file (id, body) VALUES (5001, ${large}), (5002, ${large})`,
        isPostgres
          ? "INSERT INTO file (id, data) VALUES (5003, repeat('x', 9 << 20)::bytea)"
          : "INSERT INTO file (id, data, old) VALUES (5003, repeat(x'ff', 9 << 20), repeat(_latin1 x'e9', 9 << 20))",
      ],
    });
    const read = (tenant: string) =>
      scene.sql(
        'SELECT id, md5(body) AS body, md5(data) AS data, md5(old) AS old FROM file ORDER BY id',
        tenant,
      );
    const before = await read(scene.id);

    const settings: SmallHeapSettings = {
      source: scene.host.source,
      registry: scene.registry,
      key: KEY,
      ddl,
      id: scene.id,
    };
    await promisify(execFile)(
      process.execPath,
      [
        '--max-old-space-size=256',
        '--require',
        join(__dirname, '../support/load-typescript.js'),
        join(__dirname, 'small-heap-process.ts'),
      ],
      { env: { ...process.env, SETTINGS: JSON.stringify(settings) } },
    );
    await waitFor('the copy', () => scene.manager.get(`${scene.id}_copy`));
    expect(await read(`${scene.id}_copy`)).toEqual(before);
    expect(await read(scene.id)).toEqual(before);
  }, 300_000);

  it('that an archive says it has are refused before any is read', async () => {
    const scene = await newScene(engine);
    const [header = ''] = gunzipSync(await scene.archive())
      .toString()
      .split('\n');
    const huge = gzipSync(`${header.replace('"rows":0', '"rows":9000000000')}\n`);
    expect(await messageOf(scene.restore(huge))).toMatch(/has more than 10737418240 bytes/);
  });
});

describeWith('postgres', 'A row that no archive can hold', () => {
  it('refuses the export, and is moved all the same', async () => {
    const scene = await newScene('postgres', {
      ddl: ['CREATE TABLE file (id int PRIMARY KEY, body text)'],
    });
    await scene.moveDuring(() => scene.sql("INSERT INTO file VALUES (1, repeat('x', 65 << 20))"));
    expect(await scene.column('SELECT length(body) FROM file')).toEqual([`${65 << 20}`]);
    expect(await messageOf(scene.transfer.export(scene.id))).toMatch(
      /"file" is over 67108864 bytes/,
    );
  });
});

describeWith('mariadb', 'A move of many tables on MariaDB', () => {
  afterAll(() => trustCreators(sharedCluster('mariadb'), false));

  it('loses no write of other instances', async () => {
    const tables = Array.from({ length: 120 }, (_, n) => `t${n}`);
    const scene = await newScene('mariadb', {
      ddl: tables.map((name) => `CREATE TABLE ${name} (id int PRIMARY KEY)`),
    });
    const peers = [scene, await scene.instance({}, { deaf: true })];
    const written: number[] = [];
    let isMoving = true;
    // A DO, like a CALL, is sent again only because the instance knows that it has not run.
    const lanes = peers.map(async ({ sql }, lane) => {
      for (let id = lane; isMoving; id += 2) {
        await sql([`INSERT INTO t99 VALUES (${id})`, ...(lane === 0 ? ['DO 0'] : [])]);
        written.push(id);
        await sleep(10);
      }
    });
    await scene.move('database', { maxPauseMs: 2_000 }).finally(() => (isMoving = false));
    await Promise.all(lanes);
    expect((await scene.column('SELECT id FROM t99 ORDER BY id')).map(Number)).toEqual(
      written.sort((a, b) => a - b),
    );
  }, 300_000);

  it('opens the fence again if a reader keeps it from closing every table', async () => {
    const scene = await newScene('mariadb', {
      ddl: ['CREATE SEQUENCE invoice NOCACHE', 'CREATE TABLE t (n int)'],
    });
    const deaf = await scene.instance({}, { deaf: true });
    const reader = await deaf.as(scene.id, () => deaf.db.createQueryRunner());
    const steps: string[] = [];
    let reading: Promise<unknown> | undefined;
    const moving = scene.move('database', {
      maxPauseMs: 1_000,
      onProgress({ step }) {
        steps.push(step);
        if (step === 'copying')
          reading ??= reader.startTransaction().then(() => reader.query('SELECT * FROM t'));
      },
    });
    await waitFor('a second pause', () => steps.filter((step) => step === 'paused').length > 1);
    await deaf.sql('INSERT INTO note (text) VALUES (NEXTVAL(invoice))');
    await reader.commitTransaction();
    await reader.release();
    await moving;
    // Each try of an insert that the pause holds back takes a number.
    const [stored] = (await scene.read(scene.id)).map(Number);
    expect(Number(await scene.column('SELECT NEXTVAL(invoice)'))).toBeGreaterThan(Number(stored));
  });
});
