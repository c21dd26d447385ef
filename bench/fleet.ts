// What a page of tenants, a walk over all of them and an event cost, in a small fleet and a large one.

import { monitorEventLoopDelay } from 'node:perf_hooks';
import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ForEachTenant, TenancyModule, TenantManager, tenantTable } from 'nestjs-typeorm-tenancy';
import { TenancyAdminModule } from 'nestjs-typeorm-tenancy/admin';
import { firstValueFrom } from 'rxjs';
import { type Cluster, startCluster } from '../scripts/servers';
import { findMysql } from '../scripts/servers/mysql';
import { median, printTable, timed } from './harness/figures';

const SIZES = [200, 20_000];
const REPEATS = 101;
const PROVISIONING = JSON.stringify({ key: '0123456789abcdef', adopt: false, ready: ['default'] });

@Injectable()
class Jobs {
  count = 0;

  @ForEachTenant({ concurrency: 8 }) everywhere(): unknown {
    return this.count++;
  }

  @ForEachTenant({ concurrency: 8, once: true }) once(): unknown {
    return this.count++;
  }
}

async function openInstance(cluster: Cluster, database: string) {
  const registry = { type: cluster.type, url: cluster.primary.url({ database }), entities: [] };
  @Module({
    imports: [
      TenancyModule.forRoot({
        tenants: tenantTable({ dataSource: 'registry' }),
        dataSources: { registry },
      }),
      TenancyAdminModule.forRoot({ guards: [{ canActivate: () => true }] }),
    ],
    providers: [Jobs],
  })
  class Instance {}
  const app = await NestFactory.create(Instance, {
    logger: ['error'],
    forceCloseConnections: true,
  });
  await app.listen(0, '127.0.0.1');
  return app;
}

async function addTenants(cluster: Cluster, database: string, count: number): Promise<void> {
  for (let first = 0; first < count; first += 200) {
    const rows = Array.from({ length: 200 }, (_, index) => {
      const [id, name] = [`t${first + index}`, `customer ${first + index}`];
      return `('${id}', '${id}', '${name}', '${name}', 'active', '${PROVISIONING}', now(), now())`;
    });
    const columns = 'id_key, id, name, name_key, status, provisioning, created_at, updated_at';
    await cluster.primary.query(
      `INSERT INTO tenancy_tenants (${columns}) VALUES ${rows.join()}`,
      [],
      { database },
    );
  }
  // A live table has been vacuumed and analyzed.
  const tidy = cluster.type === 'postgres' ? 'VACUUM ANALYZE' : 'ANALYZE TABLE';
  await cluster.primary.query(`${tidy} tenancy_tenants`, [], { database });
}

async function medianMs(
  work: (turn: number) => Promise<unknown>,
  repeats = REPEATS,
): Promise<string> {
  const seconds: number[] = [];
  for (let turn = 0; turn < repeats; turn++) seconds.push(await timed(() => work(turn)));
  return `${(median(seconds) * 1_000).toFixed(1)} ms`;
}

async function measure(cluster: Cluster, count: number): Promise<Record<string, string>> {
  const database = await cluster.createDatabase('fleet');
  const [one, two] = [await openInstance(cluster, database), await openInstance(cluster, database)];
  await addTenants(cluster, database, count);
  const base = `${await one.getUrl()}/admin/tenancy/tenants`;
  const page = (query: string) =>
    medianMs(async () => {
      const { items } = (await (await fetch(base + query)).json()) as { items: unknown[] };
      if (items.length !== 50) throw new Error(`${query} gave ${items.length} tenants`);
    });
  const walk = async (work: () => unknown) => {
    one.get(Jobs).count = two.get(Jobs).count = 0;
    const seconds = await timed(async () => await work());
    if (one.get(Jobs).count + two.get(Jobs).count !== count)
      throw new Error('A job missed a tenant');
    return `${seconds.toFixed(2)} s`;
  };

  await page('');
  const figures: Record<string, string> = {
    'The first page of 50': await page(''),
    'The last page': await page(`?offset=${count - 50}`),
    'A search': await page('?search=customer%201'),
  };
  const delay = monitorEventLoopDelay({ resolution: 1 });
  delay.enable();
  figures['An empty job for each tenant'] = await walk(() => one.get(Jobs).everywhere());
  delay.disable();
  figures['Its longest stall of the event loop'] = `${(delay.max / 1e6).toFixed(0)} ms`;
  figures['The same with `once`, on two instances'] = await walk(() =>
    Promise.all([one.get(Jobs).once(), two.get(Jobs).once()]),
  );
  // The first subscription reads all tenants once, in the background. The list takes as long.
  two.get(TenantManager).fleetEvents.subscribe();
  await two.get(TenantManager).list();
  figures["A change, until another instance's event"] = await medianMs(async (turn) => {
    const heard = firstValueFrom(two.get(TenantManager).fleetEvents);
    await Promise.all([heard, one.get(TenantManager).suspend(`t${turn}`)]);
  }, 21);
  await Promise.all([one.close(), two.close()]);
  return figures;
}

export async function fleet(postgres: Cluster): Promise<void> {
  const mysql = findMysql() ? [await startCluster('mysql', { replicas: 0 })] : [];
  const columns = new Map<string, Record<string, string>>();
  try {
    for (const cluster of [postgres, ...mysql])
      for (const count of SIZES)
        columns.set(`${cluster.type}, ${count}`, await measure(cluster, count));
  } finally {
    await mysql[0]?.stop();
  }
  const all = [...columns.values()];
  const rows = Object.keys(all[0] ?? {}).map((name) => [
    name,
    ...all.map((each) => each[name] ?? ''),
  ]);
  printTable('The fleet', [['Tenants', ...columns.keys()], ...rows]);
}
