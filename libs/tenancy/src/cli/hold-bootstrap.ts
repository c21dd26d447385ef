// Takes the root module from a file that starts the app, such as the one main.js of a webpack
// build. The file's call of `NestFactory` never resolves, so no port opens and no job starts.

import type { DynamicModule, ForwardReference, Type } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { TenancyModule } from '../tenancy.module';

export type AppModule = Type | DynamicModule;

/** Nest's own method, for the command to boot with. */
export const createApplicationContext = NestFactory.createApplicationContext.bind(NestFactory);

async function importsTenancy(entry: unknown, seen = new Set<unknown>()): Promise<boolean> {
  const given = (await entry) as Partial<DynamicModule & ForwardReference<() => unknown>> | null;
  if (!given || seen.has(given)) return false;
  seen.add(given);
  if (given === (TenancyModule as unknown)) return true;
  const imports =
    typeof given === 'function'
      ? ((Reflect.getMetadata('imports', given) ?? []) as unknown[])
      : [given.forwardRef?.(), given.module, ...(given.imports ?? [])];
  for (const imported of imports) if (await importsTenancy(imported, seen)) return true;
  return false;
}

/** Keeps any app from starting in this process. Resolves to the module of the first that tries. */
export function holdBootstrap(): Promise<AppModule> {
  return new Promise((resolve) => {
    const hold = (module: AppModule): Promise<never> => {
      resolve(module);
      return new Promise(() => undefined);
    };
    Object.assign(NestFactory, {
      create: hold,
      createMicroservice: hold,
      // A main.ts may first open a small context, to read its configuration.
      createApplicationContext: async (...args: Parameters<typeof createApplicationContext>) =>
        (await importsTenancy(args[0]))
          ? hold(args[0] as AppModule)
          : createApplicationContext(...args),
    });
  });
}
