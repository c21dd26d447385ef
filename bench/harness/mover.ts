// A process that moves one tenant while it writes to it, and prints what it measured.

import 'reflect-metadata';
import { setTimeout as sleep } from 'node:timers/promises';
import { TenantContext, TenantTransfer } from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { Payment, Purchase, USED_ENTITIES } from '../app/tenant-entities';
import { type Fixture, openLibrary } from './fixture';

const THINK_MS = 20;

export interface MoveOrder {
  fixture: Fixture;
  writers: number;
}

export interface MoveFigures {
  seconds: number;
  copySeconds: number;
  /** Of the whole process. */
  peakBytes: number;
  pauseMs: number;
  writes: number;
  slowestWriteMs: number;
}

async function main({ fixture, writers }: MoveOrder): Promise<MoveFigures> {
  const [id = ''] = fixture.tenants;
  const app = await openLibrary([id], {
    ...fixture.source,
    entities: USED_ENTITIES,
    synchronize: true,
  });
  const db = app.get(DataSource);
  const as = <T>(work: () => T) => app.get(TenantContext).run(id, work);
  let [isMoving, writes, slowestWriteMs] = [true, 0, 0];
  const pay = () =>
    db.transaction(async (manager) => {
      await manager.increment(
        Purchase,
        { id: Math.floor(Math.random() * fixture.customers) },
        'amount',
        1,
      );
      await manager.insert(Payment, { note: 'paid' });
    });
  async function write(): Promise<void> {
    for (; isMoving; writes++, await sleep(THINK_MS)) {
      const start = performance.now();
      await as(pay);
      slowestWriteMs = Math.max(slowestWriteMs, performance.now() - start);
    }
  }
  const writing = Promise.all(Array.from({ length: writers }, write));
  const began = new Map<string, number>();
  const start = performance.now();
  const [result] = await app
    .get(TenantTransfer)
    .move(
      id,
      { default: { isolation: 'database' } },
      { onProgress: ({ step }) => began.has(step) || began.set(step, performance.now()) },
    );
  const seconds = (performance.now() - start) / 1000;
  isMoving = false;
  await writing;
  const stored = await as(() => db.manager.count(Payment));
  if (stored !== writes)
    throw new Error(`${writes} writes were acknowledged, and ${stored} stored.`);
  await app.close();
  return {
    seconds,
    copySeconds: (Number(began.get('verifying')) - Number(began.get('copying'))) / 1000,
    peakBytes: process.resourceUsage().maxRSS * 1024,
    pauseMs: Number(result?.pauseMs),
    writes,
    slowestWriteMs,
  };
}

void main(JSON.parse(process.argv[2] ?? '') as MoveOrder).then((figures) =>
  console.log(JSON.stringify(figures)),
);
