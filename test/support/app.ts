import {
  type INestApplication,
  type LoggerService,
  Module,
  type ModuleMetadata,
  type Type,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import {
  type Isolation,
  type TenancyDataSourceOptions,
  TenancyModule,
  type TenancyOptions,
  TenantContext,
} from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import type { Cluster } from './servers';

declare global {
  /** The tracing agent that test/agents/run-suites.js has loaded. */
  var agent:
    { imports?: () => Type[]; instrument?: never; expected: Record<string, string> } | undefined;
}

export const ISOLATIONS: Isolation[] = ['database', 'schema', 'row'];

export interface TestApp {
  app: INestApplication;
  /** The injected DataSource. */
  db: DataSource;
  /** `TenantContext.run`. */
  as: <T>(tenantId: string, work: () => T) => Promise<Awaited<T>>;
  /** Every line that the app has logged. */
  logs: string[];
  /** Set if the app listens. */
  url: string;
  close: () => Promise<void>;
}

export interface BootOptions extends ModuleMetadata {
  listen?: 'express' | 'fastify';
  /** Runs before the app is initialised. */
  configure?: (app: INestApplication) => unknown;
}

export async function boot(
  options: TenancyOptions,
  { listen, configure, ...metadata }: BootOptions = {},
): Promise<TestApp> {
  const { imports: ofAgent, instrument } = globalThis.agent ?? {};
  const imports = [
    ...(ofAgent?.() ?? []),
    TenancyModule.forRoot(options),
    ...(metadata.imports ?? []),
  ];
  @Module({ ...metadata, imports })
  class AppModule {}

  const logs: string[] = [];
  const log = (...parts: unknown[]) => void logs.push(parts.map(String).join(' '));
  const logger: LoggerService = { log, warn: log, error: log };
  const settings = { logger, abortOnError: false, forceCloseConnections: true, instrument };
  const app = await (listen === 'fastify'
    ? NestFactory.create(AppModule, new FastifyAdapter(), settings)
    : NestFactory.create(AppModule, settings));
  await configure?.(app);
  await (listen ? app.listen(0, '127.0.0.1') : app.init());
  const context = app.get(TenantContext);
  return {
    app,
    logs,
    db: app.get(DataSource),
    as: (tenantId, work) => context.run(tenantId, work),
    url: listen ? await app.getUrl() : '',
    close: () => app.close(),
  };
}

export interface Sandbox {
  /** The source's own database. */
  database: string;
  /** A runtime role with no rights of its own. */
  role: { user: string; password: string };
  /** An id that is unique on the server, since tenants' databases are named after their ids. */
  id: (name: string) => string;
  /** A source that connects as `role`, with the superuser as its admin. */
  source: (options?: TenancyDataSourceOptions) => TenancyDataSourceOptions;
  /** `replicas` for that source. */
  replicas: { url: string }[];
}

/** A database and a role of a test's own, on a cluster that others use too. */
export async function sandbox(cluster: Cluster): Promise<Sandbox> {
  const database = await cluster.createDatabase('app');
  const role = await cluster.createRole('app');
  const suffix = Math.random().toString(36).slice(2, 8);
  return {
    database,
    role,
    id: (name) => `${name}-${suffix}`,
    replicas: cluster.replicas.map((replica) => ({ url: replica.url({ database, ...role }) })),
    source: (options = {}) =>
      ({
        type: cluster.type,
        url: cluster.primary.url({ database, ...role }),
        adminUrl: cluster.primary.url({ database }),
        synchronize: true,
        ...options,
      }) as TenancyDataSourceOptions,
  };
}

/** The `code` that a call fails with, whether it throws or rejects. */
export async function codeOf(work: () => unknown): Promise<string> {
  try {
    await work();
    return 'no error';
  } catch (error) {
    return (error as { code?: string }).code ?? String(error);
  }
}

/** The port of the server that answers, as that server reports it. */
export async function portOf(
  db: Pick<DataSource, 'query'> & { options?: { type: string } },
  type = db.options?.type,
): Promise<number> {
  const [{ port }] = await db.query(
    `SELECT ${type === 'postgres' ? 'inet_server_port()' : '@@port'} AS port`,
  );
  return Number(port);
}
