// An instance that is killed while it handles one message of each tenant, and has more to commit.

import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { DataSource } from 'typeorm';
import * as library from '../../libs/tenancy/src';
import { Outbox, TenancyOutboxModule } from '../../libs/tenancy/src/integrations/outbox';
import { CreateNotes1700000000000, handlerOf, Note } from './app';

export interface SenderSettings {
  sources: Record<'registry' | 'default', library.TenancyDataSourceOptions>;
  key: string;
  tenants: string[];
}

const { sources, key, tenants } = JSON.parse(process.env.SETTINGS ?? '') as SenderSettings;
const notes = { entities: [Note], migrations: [CreateNotes1700000000000] };

let steps = 2 * tenants.length;
function hang(): Promise<never> {
  if (--steps === 0) process.kill(process.pid, 'SIGKILL');
  return new Promise(() => undefined);
}

@Module({
  imports: [
    library.TenancyModule.forRoot({
      tenants: library.tenantTable({ dataSource: 'registry', keys: [key] }),
      dataSources: { registry: sources.registry, default: { ...sources.default, ...notes } },
    }),
    TenancyOutboxModule.forRoot({ claimTimeoutMs: 1_000 }),
  ],
  providers: [handlerOf(['note'], hang)],
})
class AppModule {}

async function main(): Promise<void> {
  const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error'] });
  const add = (text: string) => app.get(Outbox).add('note', text, { key: 'k' });
  for (const id of tenants) {
    void app.get(library.TenantContext).run(id, async () => {
      await add('claimed');
      await add('behind it');
      await app.get(DataSource).transaction(() => add('not committed').then(hang));
    });
  }
}

void main();
