import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  type Isolation,
  type TenancyDataSourceOptions,
  TenancyModule,
  TenantContext,
} from 'nestjs-typeorm-tenancy';
import { OnOutbox, Outbox, TenancyOutboxModule } from 'nestjs-typeorm-tenancy/outbox';
import { DataSource } from 'typeorm';
import type { Cluster } from '../../scripts/servers';
import { Payment } from '../app/tenant-entities';

export interface Placed {
  id: number;
  note: string;
}

export type Handle = (payload: Placed, db: DataSource) => unknown;

export interface Setting {
  tenants: string[];
  source: TenancyDataSourceOptions;
}

export const TOPIC = 'order.placed';
export const placed = (id: number): Placed => ({ id, note: 'x'.repeat(100) });

let settings = 0;

/** A new database, and a role with no rights of its own. */
export async function newSetting(cluster: Cluster, isolation: Isolation, count: number) {
  const prefix = `outbox${settings++}x`;
  const database = await cluster.createDatabase(prefix);
  const source = {
    type: cluster.type,
    url: cluster.primary.url({ database, ...(await cluster.createRole(prefix)) }),
    adminUrl: cluster.primary.url({ database }),
    isolation,
    entities: [Payment],
    synchronize: true,
  } as TenancyDataSourceOptions;
  return { source, tenants: Array.from({ length: count }, (_, n) => `${prefix}${n}`) };
}

/** An instance with the default options. Without `handle`, it has no handler. */
export async function openInstance({ tenants, source }: Setting, handle?: Handle) {
  @Injectable()
  class Handler {
    constructor(private readonly db: DataSource) {}

    @OnOutbox(TOPIC) handle(payload: Placed): unknown {
      return handle?.(payload, this.db);
    }
  }
  const options = { tenants: tenants.map((id) => ({ id })), dataSources: { default: source } };
  @Module({
    imports: [TenancyModule.forRoot(options), TenancyOutboxModule.forRoot()],
    providers: handle ? [Handler] : [],
  })
  class Root {}
  const app = await NestFactory.createApplicationContext(Root, { logger: ['error', 'warn'] });
  const [context, db] = [app.get(TenantContext), app.get(DataSource)];
  return {
    outbox: app.get(Outbox),
    /** Runs `work` in a transaction of a tenant. */
    transact: (tenant: string, work: () => Promise<unknown>) =>
      context.run(tenant, () => db.transaction(work)),
    /** Calls a handler as a tenant, without the outbox. */
    call: (tenant: string, handler: Handle, payload: Placed) =>
      context.run(tenant, () => handler(payload, db)),
    close: () => app.close(),
  };
}
