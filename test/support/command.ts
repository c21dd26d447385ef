import { type DynamicModule, Module } from '@nestjs/common';
import { TenancyModule, type TenancyOptions } from 'nestjs-typeorm-tenancy';
import type { adopt } from '../../libs/tenancy/src/cli/adopt';
import { openApp } from '../../libs/tenancy/src/cli/open-app';

/** Runs one action of the `tenancy` command in this process. */
export async function command(
  action: typeof adopt,
  id: string,
  flags: object,
  app: TenancyOptions,
  imports: DynamicModule[] = [],
) {
  @Module({ imports: [TenancyModule.forRoot(app), ...imports] })
  class AppModule {}
  const ignore = () => undefined;
  const opened = await openApp(AppModule, false, { log: ignore, warn: ignore, error: ignore });
  return action({
    runtime: opened.runtime,
    terminal: { progress: () => ignore } as never,
    options: flags,
    id,
  }).finally(() => opened.close());
}
