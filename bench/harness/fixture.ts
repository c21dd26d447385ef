import { type INestApplicationContext, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  type Isolation,
  type TenancyDataSourceOptions,
  TenancyModule,
  TenantContext,
} from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import type { Cluster } from '../../scripts/servers';
import { ENTITIES } from '../app/tenant-entities';
import type { Call } from './load';

const PURCHASES_PER_CUSTOMER = 10;

/** Tenants with their tables and rows, on one server. */
export interface Fixture {
  /** As a role with no special rights. */
  url: string;
  tenants: string[];
  source: TenancyDataSourceOptions;
  customers: number;
}

/** The library in this process, to set things up and to be measured from inside. */
export function openLibrary(
  tenants: string[],
  source: TenancyDataSourceOptions,
): Promise<INestApplicationContext> {
  const options = { tenants: tenants.map((id) => ({ id })), dataSources: { default: source } };
  @Module({ imports: [TenancyModule.forRoot(options)] })
  class Root {}
  return NestFactory.createApplicationContext(Root, { logger: ['error'] });
}

export async function emptyFixture(
  cluster: Cluster,
  isolation: Isolation,
  prefix: string,
  count: number,
): Promise<Fixture> {
  const database = await cluster.createDatabase(prefix);
  const url = cluster.primary.url({ database, ...(await cluster.createRole(prefix)) });
  const source = {
    type: 'postgres',
    url,
    adminUrl: cluster.primary.url({ database }),
    isolation,
  } as const;
  return {
    url,
    source,
    tenants: Array.from({ length: count }, (_, n) => `${prefix}${n}`),
    customers: 0,
  };
}

/** Ids are unique over all tenants, so that row tenants can share tables. Names say whose a row is. */
export async function fill(
  fixture: Fixture,
  customers: number,
  schema: TenancyDataSourceOptions,
): Promise<Fixture> {
  const options = { entities: ENTITIES, ...fixture.source, ...schema } as TenancyDataSourceOptions;
  const app = await openLibrary(fixture.tenants, options);
  const db = app.get(DataSource);
  const queue = fixture.tenants.entries();
  const work = async (): Promise<void> => {
    for (const [n, id] of queue) {
      const range = (size: number) => `generate_series(${n * size}, ${(n + 1) * size - 1}) n`;
      await app.get(TenantContext).run(id, async () => {
        await db.query(
          `INSERT INTO customer (id, "tenantId", name) SELECT n, $1::text, $1 || '/' || n FROM ${range(customers)}`,
          [id],
        );
        await db.query(
          `INSERT INTO purchase (id, "tenantId", item, amount, "customerId")
           SELECT n, $1::text, $1 || '/' || n, n, n / ${PURCHASES_PER_CUSTOMER} FROM ${range(customers * PURCHASES_PER_CUSTOMER)}`,
          [id],
        );
      });
    }
  };
  await Promise.all([work(), work(), work()]);
  await app.close();
  return { ...fixture, customers };
}

export const WORKLOADS = {
  'point read': (id: number) => ({ method: 'GET', path: `/purchases/${id}` }) as const,
  'list with a join': (id: number) =>
    ({
      method: 'GET',
      path: `/customers/${Math.floor(id / PURCHASES_PER_CUSTOMER)}/purchases`,
    }) as const,
  'write transaction': (id: number) =>
    ({ method: 'POST', path: `/purchases/${id}/payments` }) as const,
};

export type Workload = keyof typeof WORKLOADS;

/** Each call is for a tenant and a row chosen at random. */
export function callsOf({ tenants, customers }: Fixture, workload: Workload): () => Call {
  const purchases = customers * PURCHASES_PER_CUSTOMER;
  return () => {
    const id = Math.floor(Math.random() * tenants.length * purchases);
    const tenant = tenants[Math.floor(id / purchases)] as string;
    return { ...WORKLOADS[workload](id), tenant, expected: `"${tenant}/${id}"` };
  };
}
