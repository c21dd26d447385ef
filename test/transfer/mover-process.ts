// An instance that moves a tenant, and is killed at a step of the move.

import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import * as library from '../../libs/tenancy/src';
import { CreateShop1700000000001, entitiesFor } from './shop';

export interface MoverSettings {
  source: library.TenancyDataSourceOptions;
  registry: library.TenancyDataSourceOptions;
  key: string;
  id: string;
  isolation: library.Isolation;
  step: library.TransferProgress['step'];
}

const { source, registry, key, id, isolation, step } = JSON.parse(
  process.env.SETTINGS ?? '',
) as MoverSettings;
const shop = {
  entities: Object.values(entitiesFor(library)),
  migrations: [CreateShop1700000000001],
};

@Module({
  imports: [
    library.TenancyModule.forRoot({
      tenants: library.tenantTable({ dataSource: 'registry', keys: [key] }),
      dataSources: { registry, default: { ...source, ...shop } },
    }),
  ],
})
class AppModule {}

async function main(): Promise<void> {
  const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error'] });
  await app.get(library.TenantTransfer).move(
    id,
    { default: { isolation } },
    {
      maxPauseMs: 8_000,
      dropOld: true,
      onProgress(progress) {
        // In the middle of the copy, and not at its start.
        if (
          progress.step === step &&
          (step !== 'copying' || progress.rows > progress.totalRows / 2)
        )
          process.kill(process.pid, 'SIGKILL');
      },
    },
  );
  await app.close();
}

void main();
