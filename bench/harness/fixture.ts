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

const customerOf = (purchase: number) => Math.ceil(purchase / PURCHASES_PER_CUSTOMER);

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
    type: cluster.type,
    url,
    adminUrl: cluster.primary.url({ database }),
    isolation,
  } as TenancyDataSourceOptions;
  return {
    url,
    source,
    tenants: Array.from({ length: count }, (_, n) => `${prefix}${n}`),
    customers: 0,
  };
}

/** Ids count from 1 over all tenants, so that row tenants can share tables. Names say whose a row is. */
export async function fill(
  fixture: Fixture,
  customers: number,
  schema: TenancyDataSourceOptions,
): Promise<Fixture> {
  const options = { entities: ENTITIES, ...fixture.source, ...schema } as TenancyDataSourceOptions;
  const app = await openLibrary(fixture.tenants, options);
  const db = app.get(DataSource);
  const [owner, buyer] = ['tenantId', 'customerId'].map((name) => db.driver.escape(name));
  const queue = fixture.tenants.entries();
  const work = async (): Promise<void> => {
    for (const [n, id] of queue) {
      const rows = (count: number, values: (row: number) => string) =>
        Array.from({ length: count }, (_, index) => n * count + index + 1)
          .map((row) => `(${row}, '${id}', '${id}/${row}'${values(row)})`)
          .join(', ');
      await app.get(TenantContext).run(id, async () => {
        await db.query(
          `INSERT INTO customer (id, ${owner}, name) VALUES ${rows(customers, () => '')}`,
        );
        const purchases = rows(
          customers * PURCHASES_PER_CUSTOMER,
          (row) => `, ${row}, ${customerOf(row)}`,
        );
        await db.query(
          `INSERT INTO purchase (id, ${owner}, item, amount, ${buyer}) VALUES ${purchases}`,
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
      path: `/customers/${customerOf(id)}/purchases`,
    }) as const,
  'write transaction': (id: number) =>
    ({ method: 'POST', path: `/purchases/${id}/payments` }) as const,
};

export type Workload = keyof typeof WORKLOADS;

/** How many each tenant has. */
export function purchasesOf({ customers }: Fixture): number {
  return customers * PURCHASES_PER_CUSTOMER;
}

/** A call for one purchase, as its tenant. */
export function callFor(fixture: Fixture, workload: Workload, id: number): Call {
  const tenant = fixture.tenants[Math.floor((id - 1) / purchasesOf(fixture))] as string;
  return { ...WORKLOADS[workload](id), tenant, expected: `"${tenant}/${id}"` };
}

/** Each call is for a tenant and a row chosen at random. */
export function callsOf(fixture: Fixture, workload: Workload): () => Call {
  const all = fixture.tenants.length * purchasesOf(fixture);
  return () => callFor(fixture, workload, 1 + Math.floor(Math.random() * all));
}
