// Boots the app's module far enough for a command to use its tenants and data sources.

import { Global, type LoggerService, Module, type OnModuleInit } from '@nestjs/common';
import { ModuleRef } from '@nestjs/core';
import { Runtime } from '../module/runtime';
import { MANUAL_BOOT } from '../module/tenancy-options';
import { type AppModule, createApplicationContext } from './hold-bootstrap';
import { UsageError } from './terminal';

export interface OpenApp {
  runtime: Runtime;
  close(): Promise<void>;
}

function runtimeOf(app: Pick<ModuleRef, 'get'>): Runtime {
  try {
    return app.get(Runtime, { strict: false });
  } catch {
    throw new UsageError(
      'The module does not import TenancyModule from this copy of the package. Name the root module with --module, and run the tenancy command that the app installed.',
    );
  }
}

/**
 * Builds the app's providers. Its lifecycle hooks, which start cron jobs and consumers, run only
 * if `hooks` says so.
 */
export function openApp(
  module: AppModule,
  hooks: boolean,
  logger: LoggerService,
): Promise<OpenApp> {
  return new Promise((resolve, reject) => {
    @Global()
    @Module({ providers: [{ provide: MANUAL_BOOT, useValue: true }], exports: [MANUAL_BOOT] })
    class Gate implements OnModuleInit {
      constructor(private readonly app: ModuleRef) {}

      // Nest awaits the first global module's hook before any other. Never resolving here therefore
      // keeps the app's own hooks from running.
      async onModuleInit(): Promise<void> {
        const runtime = runtimeOf(this.app);
        if (hooks) return;
        runtime.start();
        resolve({ runtime, close: () => runtime.close() });
        await new Promise(() => undefined);
      }
    }

    @Module({ imports: [Gate, module] })
    class TenancyCommand {}

    createApplicationContext(TenancyCommand, { logger, abortOnError: false })
      .then((app) => resolve({ runtime: runtimeOf(app), close: () => app.close() }))
      .catch(reject);
  });
}
