import { type ChildProcess, fork } from 'node:child_process';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Column, JoinColumn, ManyToOne } from 'typeorm';
import { migration } from '../provisioning/schema';
import { buildRelease, RELEASE } from '../released/released-build';
import { ISOLATIONS } from '../support/app';
import { ALL_ENGINES, describeWith, waitFor } from '../support/servers';
import type { Instance } from './release-process';
import { entity, note, shop } from './shop';

const CURRENT = join(__dirname, '../../libs/tenancy/src');
const children: ChildProcess[] = [];
afterEach(() => children.splice(0).forEach((child) => child.kill('SIGKILL')));

/** Resolves to the instance's address. */
function startInstance(instance: Instance): Promise<string> {
  const child = fork(join(__dirname, 'release-process.ts'), {
    execArgv: ['--require', join(__dirname, '../support/load-typescript.js')],
    env: { ...process.env, INSTANCE: JSON.stringify(instance) },
  });
  children.push(child);
  return new Promise((resolve, reject) => {
    child.once('message', resolve).once('exit', (code) => reject(new Error(`Exit code ${code}`)));
  });
}

/** One client for each tenant, which writes and reads through each of `instances` in turn. */
function traffic(tenants: string[], instances: string[]) {
  const [written, faults] = [[] as string[], [] as string[]];
  let running = true;
  const client = async (tenant: string) => {
    const headers = { 'x-tenant-id': tenant, 'content-type': 'application/json' };
    for (let turn = 0; running; turn++) {
      const [url, body] = [instances[turn % instances.length]!, `${tenant} ${turn}`];
      const write = await fetch(url, { method: 'POST', headers, body: JSON.stringify({ body }) });
      if (write.ok) written.push(body);
      else faults.push(`${body}: ${await write.text()}`);
      const read = await (await fetch(url, { headers })).text();
      const isOwn =
        read.includes(body) && tenants.every((id) => id === tenant || !read.includes(id));
      if (!isOwn) faults.push(`${body}: read ${read}`);
      await sleep(5);
    }
  };
  const clients = Promise.all(tenants.map(client));
  return {
    written,
    faults,
    goOn() {
      const enough = written.length + faults.length + 20;
      return waitFor('more requests', () => written.length + faults.length >= enough);
    },
    stop: () => ((running = false), clients),
  };
}

describeWith('release', `a rolling release, on a database that ${RELEASE} made`, () => {
  let build: ReturnType<typeof buildRelease>;
  beforeAll(() => void (build = buildRelease()), 300_000);
  afterAll(() => build.remove());

  for (const engine of ALL_ENGINES) {
    describeWith(engine, `on ${engine}`, () => {
      // The two products differ only in how they run row isolation's views and triggers.
      it.each(engine === 'mysql' ? ['row' as const] : ISOLATIONS)(
        'fails no request and loses no write, under %s isolation',
        async (isolation) => {
          const { a, b, create, source, release } = await shop(engine, isolation);
          const tenants = [a, b];
          const first = [create('note', 'body varchar(100) NOT NULL, unused int')];
          const second = [
            'ALTER TABLE note ADD size int',
            'ALTER TABLE note DROP COLUMN unused',
            create('label', 'note int, FOREIGN KEY (note) REFERENCES note (id)'),
            'INSERT INTO label (tenant, note) SELECT tenant, min(id) FROM note GROUP BY tenant',
          ];
          const old = { library: build.dist, tenants, migrations: [first] };
          const instances = [
            await startInstance({ ...old, source: source({ migrationsRun: true }) }),
          ];
          const load = traffic(tenants, instances);
          const Note = note({ size: [Column('int', { nullable: true })] });
          const Label = entity('label', {
            note: [ManyToOne(() => Note), JoinColumn({ name: 'note' })],
          });
          const migrations = [migration(1, first), migration(2, second)];
          const job = await release({ entities: [Note, Label], migrations });
          try {
            await load.goOn();
            expect(await job.migrate()).toEqual([]);
            await load.goOn();
            // An old instance restarts beside the new one, and an old release migrates at boot.
            const next = {
              library: CURRENT,
              tenants,
              migrations: [first, second],
              source: source(),
            };
            instances.push(
              ...(await Promise.all([
                startInstance(next),
                startInstance({ ...old, source: source() }),
              ])),
            );
            await release({
              entities: [note()],
              migrations: migrations.slice(0, 1),
              migrationsRun: true,
            });
            await load.goOn();
            instances.splice(0, 3, instances[1]!);
            await load.goOn();
          } finally {
            await load.stop();
          }
          expect(load.faults).toEqual([]);
          for (const id of tenants) {
            expect(await job.bodies(id)).toEqual(
              load.written.filter((body) => body.startsWith(id)),
            );
            expect(await job.query(id, 'SELECT tenant FROM label')).toEqual([{ tenant: id }]);
          }
        },
        180_000,
      );
    });
  }
});
