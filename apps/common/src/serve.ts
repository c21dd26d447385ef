import { type Type, ValidationPipe } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { TenantConsoleLogger } from 'nestjs-typeorm-tenancy/logging';
import { optionalEnv } from './env';
import { INSTANCE } from './served-by';

export async function serve(
  module: Type,
  prepare?: (app: NestExpressApplication) => unknown,
): Promise<void> {
  const app = await NestFactory.create<NestExpressApplication>(module, {
    logger: new TenantConsoleLogger({ prefix: INSTANCE, logLevels: ['fatal', 'error', 'warn'] }),
    // The gateway sends on a body that Nest has read.
    rawBody: true,
  });
  app.disable('x-powered-by');
  // Which instance answered is part of each body, so no two would match.
  app.disable('etag');
  app.useGlobalPipes(
    new ValidationPipe({ transform: true, whitelist: true, forbidNonWhitelisted: true }),
  );
  app.enableShutdownHooks();
  await prepare?.(app);
  await app.listen(optionalEnv('PORT') ?? 3000, optionalEnv('HOST') ?? '127.0.0.1');
  console.log(`${INSTANCE} is listening on ${await app.getUrl()}`);
}
