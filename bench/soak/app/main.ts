import 'reflect-metadata';
import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { inspect } from 'node:util';
import type { INestApplication } from '@nestjs/common';
import {
  TenantContext,
  TenantDataSources,
  TenantManager,
  TenantTransfer,
} from '../../../libs/tenancy/src';
import { OutboxOperations } from '../../../libs/tenancy/src/integrations/outbox/outbox-operations';
import { TenantRegistry } from '../../../libs/tenancy/src/tenants/tenant-registry';
import { unfinishedMoves } from '../../../libs/tenancy/src/tenants/unfinished-moves';
import { LOOPBACK } from '../../../scripts/servers/free-port';
import { isolationOf, type Plan, tenantId } from '../plan';
import type { Call, Commands, Reply } from '../protocol';
import { createApp } from './boot';
import { Client } from './client';
import { Ledger } from './ledger';
import { Saboteur } from './saboteur';
import { runBatch } from './workload';

const MAX_LINES = 1_000;
/** More than the default, so that a busy machine is not taken for a fault. */
const MAX_PAUSE_MS = 4_000;

let app: INestApplication<Server>;
let client: Client;
let plan: Plan;
const logs: string[] = [];
const uncaught: string[] = [];

const keep = (lines: string[], line: string) => void (lines.length < MAX_LINES && lines.push(line));
const log = (message: unknown) => keep(logs, String(message));
const manager = () => app.get(TenantManager);

const commands: Commands = {
  async boot(settings) {
    ({ plan } = settings);
    app = (await createApp(settings, { log, warn: log, error: log })) as typeof app;
    await app.listen(0, LOOPBACK);
    // A socket that the server closes as a client reuses it would be an error of the soak's own.
    app.getHttpServer().keepAliveTimeout = 0;
    const { port } = app.getHttpServer().address() as AddressInfo;
    client = plan.sabotage ? new Saboteur(app, port, settings) : new Client(app, port);
    return port;
  },
  async warmUp() {
    for (let tenant = 0; tenant < plan.tenants; tenant++)
      await app.get(TenantContext).run(tenantId(tenant), () => app.get(Ledger).read());
  },
  run: (batch) => runBatch(client, plan, batch),
  create: (tenant) =>
    manager().create({
      id: tenantId(tenant),
      dataSources: { default: { isolation: isolationOf(tenant, plan) } },
    }),
  suspend: (tenant) => manager().suspend(tenantId(tenant)),
  resume: (tenant) => manager().resume(tenantId(tenant)),
  async move(tenant, isolation) {
    const transfer = app.get(TenantTransfer);
    const [result] = await transfer.move(
      tenantId(tenant),
      { default: { isolation } },
      { dropOld: true, maxPauseMs: MAX_PAUSE_MS },
    );
    if (result?.status !== 'moved' || result.warning) throw new Error(inspect(result));
    return result.pauseMs;
  },
  async isMoving(tenant) {
    const snapshot = await app.get(TenantRegistry).find(tenantId(tenant));
    return snapshot !== undefined && unfinishedMoves(snapshot.record).length > 0;
  },
  async statusOf(tenant) {
    const details = manager().get(tenantId(tenant));
    return (await details.catch(() => undefined))?.status;
  },
  async undelivered() {
    const { counts, unreachable } = await app.get(OutboxOperations).list({}, 1);
    return counts.pending + counts.blocked + unreachable.length;
  },
  vitals() {
    if (!global.gc) throw new Error('The app needs --expose-gc.');
    global.gc();
    const heapBytes = process.memoryUsage().heapUsed;
    return { heapBytes, logs: logs.splice(0), uncaught: uncaught.splice(0) };
  },
  stats: () => app.get(TenantDataSources).stats(),
  close: () => app.close(),
};

async function answer({ id, command, args }: Call): Promise<Reply> {
  try {
    return { id, result: await (commands[command] as (...args: unknown[]) => unknown)(...args) };
  } catch (error) {
    return { id, error: inspect(error) };
  }
}

// Each would have ended a real app. Going on lets the other checks have their say.
process.on('uncaughtException', (error) => keep(uncaught, inspect(error)));
process.on('message', (call: Call) => void answer(call).then((reply) => process.send?.(reply)));
process.on('disconnect', () => process.exit());
