import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';
import { Client } from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import type { Cluster } from '../scripts/servers';
import { USED_ENTITIES } from './app/tenant-entities';
import { median, printTable, timed, withSpread } from './harness/figures';
import { emptyFixture, fill, type Fixture, openLibrary } from './harness/fixture';
import type { MoveFigures, MoveOrder } from './harness/mover';

const ROUNDS = 3;
/** Each customer has ten purchases. */
const CUSTOMERS = { '100,000': 9_091, '1,000,000': 90_910 };
const SCHEMA = { entities: USED_ENTITIES, synchronize: true };

/** Moves the fixture's tenant in a process of its own, whose memory is then the move's. */
async function move(order: MoveOrder): Promise<MoveFigures> {
  const main = join(__dirname, 'harness', 'mover.js');
  const { stdout } = await promisify(execFile)(process.execPath, [main, JSON.stringify(order)]);
  return JSON.parse(stdout) as MoveFigures;
}

/** Seconds for a bare COPY pipe of the tenant's tables into empty ones, with the same keys and indexes. */
async function barePipe(cluster: Cluster, { tenants: [id], source }: Fixture): Promise<number> {
  const empty = await emptyFixture(cluster, 'database', `bare${Date.now()}x`, 1);
  await (await openLibrary(empty.tenants, { ...empty.source, ...SCHEMA })).close();
  const urls = [source.adminUrl, cluster.primary.url({ database: `tenant_${empty.tenants[0]}` })];
  const [from, to] = urls.map((url) => new Client(url)) as [Client, Client];
  await Promise.all([from.connect(), to.connect()]);
  const seconds = await timed(async () => {
    for (const table of ['customer', 'purchase']) {
      const query = `COPY (SELECT * FROM ${table} WHERE "tenantId" = '${id}') TO STDOUT`;
      await pipeline(from.query(copyTo(query)), to.query(copyFrom(`COPY ${table} FROM STDIN`)));
    }
  });
  await Promise.all([from.end(), to.end()]);
  return seconds;
}

/** A row tenant moves to a database of its own: idle, beside a bare COPY pipe, and under writes. */
export async function moves(cluster: Cluster): Promise<void> {
  const rows: string[][] = [];
  let count = 0;
  for (const [size, customers] of Object.entries(CUSTOMERS)) {
    const rounds: { bare: number; idle: MoveFigures; busy: MoveFigures }[] = [];
    const filled = async () => {
      const fixture = await fill(
        await emptyFixture(cluster, 'row', `move${count++}x`, 1),
        customers,
        SCHEMA,
      );
      const database = new URL(fixture.url).pathname.slice(1);
      await cluster.primary.query('VACUUM ANALYZE', [], { database });
      await cluster.primary.query('CHECKPOINT');
      return fixture;
    };
    for (let round = 0; round < ROUNDS; round++) {
      const fixture = await filled();
      const bare = await barePipe(cluster, fixture);
      const idle = await move({ fixture, writers: 0 });
      rounds.push({ bare, idle, busy: await move({ fixture: await filled(), writers: 8 }) });
    }
    const of = (pick: (round: (typeof rounds)[number]) => number) => rounds.map(pick);
    const most = (values: number[]) =>
      `${median(values).toFixed(0)} (${Math.max(...values).toFixed(0)})`;
    rows.push([
      size,
      median(of(({ bare }) => bare)).toFixed(2),
      withSpread(of(({ bare, idle }) => bare / idle.copySeconds)),
      withSpread(of(({ bare, idle }) => bare / idle.seconds)),
      median(of(({ idle }) => idle.peakBytes / 2 ** 20)).toFixed(0),
      median(of(({ busy }) => busy.writes / busy.seconds)).toFixed(0),
      most(of(({ busy }) => busy.pauseMs)),
      most(of(({ busy }) => busy.slowestWriteMs)),
    ]);
  }
  printTable('A move from rows to a database', [
    [
      'Rows',
      'Bare pipe, s',
      'Speed of the copy',
      'Of the whole move',
      'Peak memory, MiB',
      'Writes a second',
      'Pause, ms (most)',
      'Slowest write, ms (most)',
    ],
    ...rows,
  ]);
}
