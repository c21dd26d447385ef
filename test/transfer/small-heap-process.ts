// Exports, imports and moves a tenant in a process whose heap is limited.

import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  type TenancyDataSourceOptions,
  TenancyModule,
  TenantTransfer,
  tenantTable,
} from '../../libs/tenancy/src';
import { CreateNotes, migration, Note } from '../provisioning/schema';

export interface SmallHeapSettings {
  source: TenancyDataSourceOptions;
  registry: TenancyDataSourceOptions;
  key: string;
  ddl: string[];
  id: string;
}

async function main({ source, registry, key, ddl, id }: SmallHeapSettings): Promise<void> {
  const tables = { entities: [Note], migrations: [CreateNotes, migration(2, ddl)] };
  const tenancy = TenancyModule.forRoot({
    tenants: tenantTable({ dataSource: 'registry', keys: [key] }),
    dataSources: {
      registry,
      default: { ...source, ...tables, isolation: 'schema' } as TenancyDataSourceOptions,
    },
  });
  @Module({ imports: [tenancy] })
  class App {}
  const app = await NestFactory.createApplicationContext(App, { logger: false });
  const transfer = app.get(TenantTransfer);
  await transfer.import(await transfer.export(id), { id: `${id}_copy` });
  const placement = { isolation: 'database' as const, database: `tenant_${id}_own` };
  await transfer.move(id, { default: placement }, { maxPauseMs: 8_000, dropOld: true });
  await app.close();
}

void main(JSON.parse(String(process.env.SETTINGS)) as SmallHeapSettings);
