// What `console: true` adds to the admin API: the page, and the export of a tenant.

import type { IncomingMessage, ServerResponse } from 'node:http';
import { pipeline } from 'node:stream';
import {
  Controller,
  Get,
  Inject,
  Injectable,
  Logger,
  type MiddlewareConsumer,
  Module,
  type NestModule,
  type OnApplicationBootstrap,
  Post,
  Req,
  Res,
  type Type,
} from '@nestjs/common';
import { logFailure } from '../../../context/error-log';
import { rawOf } from '../../../inbound/http-transport-adapter';
import { Runtime } from '../../../module/runtime';
import { keyOfId } from '../../../tenants/tenant-id';
import { checked, EmptyBody, type IdRequest, optionsIn } from '../inputs';
import { ConsoleFiles } from './console-files';

/** Fastify must be told that the answer is written past it. */
interface Reply {
  hijack?: () => void;
}

function takeOver(reply: Reply): ServerResponse {
  reply.hijack?.();
  return rawOf(reply);
}

export function consoleModule(path: string): Type {
  const files = new ConsoleFiles();

  /** This gives the middleware its paths, with the app's prefix and version. */
  @Controller(path)
  class TenancyConsoleController {
    @Get(['console', 'console/:file'])
    page(@Req() request: unknown, @Res() reply: Reply): void {
      files.send(rawOf(request), takeOver(reply));
    }
  }

  @Module({ controllers: [TenancyConsoleController] })
  class TenancyConsoleModule implements NestModule, OnApplicationBootstrap {
    constructor(@Inject(Runtime) private readonly runtime: Runtime) {}

    /** A middleware answers before the app's global guards can refuse the page. */
    configure(consumer: MiddlewareConsumer): void {
      const send = (request: IncomingMessage, response: ServerResponse) =>
        files.send(request, response);
      consumer.apply(send).forRoutes(TenancyConsoleController);
    }

    onApplicationBootstrap(): void {
      if (files.areFound) return this.runtime.fleet.instances.watch(Infinity);
      new Logger('TenancyAdmin').warn(
        "The console is not served, since its files are not beside the package's code. If the app is bundled, leave nestjs-typeorm-tenancy out of the bundle.",
      );
    }
  }
  return TenancyConsoleModule;
}

@Injectable()
export class ExportRoutes {
  constructor(@Inject(Runtime) private readonly runtime: Runtime) {}

  @Post('tenants/:id/export')
  async exportTenant(@Req() request: IdRequest, @Res() reply: Reply): Promise<void> {
    checked(EmptyBody, optionsIn(request), 'body');
    const key = keyOfId(request.params.id);
    const archive = await this.runtime.transfer.export(key);
    const response = takeOver(reply).writeHead(200, {
      'content-type': 'application/gzip',
      'content-disposition': `attachment; filename="${key}.jsonl.gz"`,
      'cache-control': 'no-store',
    });
    // A failure cuts the connection, so that no client takes half an archive for a whole one.
    pipeline(
      archive,
      response,
      (error) => error && logFailure('An export ended early', error, key),
    );
  }
}
