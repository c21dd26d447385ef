import { type INestApplication, type LoggerService, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import { Column } from 'typeorm';
import { fromHeader, TenancyModule, tenantTable } from '../../../libs/tenancy/src';
import { TenancyOutboxModule } from '../../../libs/tenancy/src/integrations/outbox';
import { cacheTtlMs } from '../plan';
import type { AppSettings } from '../protocol';
import { Account, Entry, Ledger, LedgerController, Receipt } from './ledger';
import { AddAmount1800000000000, CreateLedger1700000000000 } from './migrations';

/** So that a busy machine is not taken for a fault. */
const PATIENCE_MS = 30_000;
/** Less, since a silent fault lasts until the connections that were being opened have timed out. */
const CONNECT_TIMEOUT_MS = 10_000;
/** Behind PgBouncer, only this ends the wait on one silent connection. */
const STATEMENT_TIMEOUT_MS = 5_000;

export function createApp(settings: AppSettings, logger: LoggerService): Promise<INestApplication> {
  const { plan, way, release, url, adminUrl, replicaUrls, registryUrl } = settings;
  const type = plan.engine;
  if (release === 2) Column('int', { nullable: true })(Entry.prototype, 'amount');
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
      registry: {
        type,
        url: registryUrl,
        entities: [],
        connectTimeoutMS: PATIENCE_MS,
        pool: { waitTimeoutMs: PATIENCE_MS },
      },
      default: {
        type,
        url,
        adminUrl,
        isolation: 'row',
        entities: [Account, Entry, Receipt],
        migrations: [CreateLedger1700000000000, AddAmount1800000000000].slice(0, release),
        migrationsRun: true,
        replicas: replicaUrls.map((replica) => ({ url: replica })),
        maxLag: 2_000,
        replicaCheckIntervalMs: 500,
        poolSize: 6,
        connectTimeoutMS: CONNECT_TIMEOUT_MS,
        pool: { waitTimeoutMs: PATIENCE_MS },
        statementTimeoutMs: way === 'a moving address' ? STATEMENT_TIMEOUT_MS : undefined,
      },
    },
  });

  @Module({
    imports: [
      tenancy,
      TenancyOutboxModule.forRoot({ dataSources: ['default'] }),
      TypeOrmModule.forFeature([Account, Entry]),
    ],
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
