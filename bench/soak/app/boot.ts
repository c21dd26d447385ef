import { type INestApplication, type LoggerService, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import { fromHeader, TenancyModule, tenantTable } from '../../../libs/tenancy/src';
import { cacheTtlMs } from '../plan';
import type { AppSettings } from '../protocol';
import { Account, Entry, Ledger, LedgerController } from './ledger';
import { CreateLedger1700000000000 } from './migration';

/** So that a busy machine is not taken for a fault. */
const PATIENCE_MS = 30_000;

export function createApp(settings: AppSettings, logger: LoggerService): Promise<INestApplication> {
  const { plan, url, adminUrl, replicaUrls, registryUrl } = settings;
  const tenancy = TenancyModule.forRoot({
    resolvers: [fromHeader('x-tenant-id')],
    authorize: 'none',
    tenants: tenantTable({ dataSource: 'registry', timeoutMs: PATIENCE_MS }),
    tenantCache: { ttlMs: cacheTtlMs(plan) },
    // Less than the pools could use, so that they take connections from each other.
    connectionBudget: 12 + Math.ceil(plan.tenants / 4),
    shutdownTimeoutMs: 1_000,
    seed: ({ id }, app) => app.get(Ledger, { strict: false }).open(Number(id.slice(1))),
    dataSources: {
      registry: { type: 'postgres', url: registryUrl, entities: [], connectTimeoutMS: PATIENCE_MS },
      default: {
        type: 'postgres',
        url,
        adminUrl,
        isolation: 'row',
        entities: [Account, Entry],
        migrations: [CreateLedger1700000000000],
        migrationsRun: true,
        replicas: replicaUrls.map((replica) => ({ url: replica })),
        maxLag: 2_000,
        replicaCheckIntervalMs: 500,
        poolSize: 6,
        connectTimeoutMS: PATIENCE_MS,
      },
    },
  });

  @Module({
    imports: [tenancy, TypeOrmModule.forFeature([Account, Entry])],
    providers: [Ledger],
    controllers: [LedgerController],
  })
  class SoakModule {}

  return NestFactory.create(SoakModule, {
    logger,
    abortOnError: false,
    forceCloseConnections: true,
  });
}
