import { AsyncResource } from 'node:async_hooks';
import type { IncomingMessage } from 'node:http';
import {
  type CanActivate,
  Controller,
  type ExecutionContext,
  Get,
  Injectable,
  type MiddlewareConsumer,
  Module,
  type NestMiddleware,
  UseGuards,
} from '@nestjs/common';
import { ClsModule, ClsService } from 'nestjs-cls';
import { fromHeader, ReadOnly, TenantContext } from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { boot, type BootOptions, sandbox, type TestApp } from '../support/app';
import { describeWith, sharedCluster } from '../support/servers';
import { member, Memo, outcomeOf, owners, PLATFORMS, seed } from './fixtures';

type Request = IncomingMessage & { raw?: Request; seen?: unknown[] };

function see(request: Request, value: unknown) {
  ((request.raw ?? request).seen ??= []).push(value);
}

@Injectable()
class Witness implements CanActivate, NestMiddleware {
  constructor(private readonly context: TenantContext) {}

  use(request: Request, _: unknown, next: () => void) {
    see(request, this.context.get()?.id);
    next();
  }

  canActivate(execution: ExecutionContext) {
    see(execution.switchToHttp().getRequest(), this.context.get()?.id);
    return true;
  }
}

@Injectable()
class Memos {
  constructor(
    private readonly db: DataSource,
    private readonly cls: ClsService,
  ) {}

  @ReadOnly()
  async read() {
    const rows = await owners(this.db);
    this.cls.set('inner', rows);
    return rows;
  }
}

@Controller()
class MemosController {
  constructor(
    private readonly memos: Memos,
    private readonly cls: ClsService,
  ) {}

  @Get()
  @UseGuards(Witness)
  async read() {
    const rows = await this.memos.read();
    const request = this.cls.get<Request>('request');
    const { seen, headers } = request.raw ?? request;
    return { rows, inner: this.cls.get('inner'), own: headers.authorization, seen };
  }
}

describeWith('postgres', "a request's context", () => {
  describe.each(PLATFORMS)('on %s', (listen) => {
    let test: TestApp;

    async function expectOwnContexts(imports: BootOptions['imports'], witnesses: number) {
      const box = await sandbox(sharedCluster('postgres'));
      const ids = [box.id('a'), box.id('b')];
      test = await boot(
        {
          resolvers: [fromHeader()],
          authorize: 'none',
          tenants: ids.map((id) => ({ id })),
          dataSources: { default: box.source({ isolation: 'schema', entities: [Memo] }) },
        },
        { listen, imports, controllers: [MemosController], providers: [Memos] },
      );
      await seed(test, ids);
      await Promise.all(
        [...ids, ...ids, ...ids].map(async (id) => {
          const answer = JSON.parse(await outcomeOf(test.url, member(id)));
          expect(answer).toEqual({ rows: id, inner: id, own: id, seen: Array(witnesses).fill(id) });
        }),
      );
    }

    const middleware = {
      mount: true,
      setup: (cls: ClsService, request: Request) => cls.set('request', request),
    };
    const enhancer = {
      mount: true,
      setup: (cls: ClsService, context: ExecutionContext) =>
        cls.set('request', context.switchToHttp().getRequest()),
    };

    afterEach(() => test?.close());

    it.each([
      ['middleware', { middleware }],
      ['middleware that uses enterWith', { middleware: { ...middleware, useEnterWith: true } }],
      ['guard', { guard: enhancer }],
      ['interceptor', { interceptor: enhancer }],
    ])("keeps the tenant and the app's values with ClsModule mounted as %s", (_, options) =>
      expectOwnContexts([ClsModule.forRoot({ global: true, ...options })], 1),
    );

    const nowhere = new AsyncResource('nowhere');
    const waiting: (() => void)[] = [];
    /** Like a client with one pooled socket: all go on in the context of the last to arrive. */
    const resumeTogether = (next: () => void) => {
      if (waiting.push(next) < 6) return;
      for (const resume of waiting.splice(0)) resume();
    };

    it.each([
      ['loses the context', (next: () => void) => nowhere.runInAsyncScope(next)],
      ["resumes in another request's", resumeTogether],
    ])('is restored for middleware, guards and handler after middleware that %s', (_, resume) => {
      const careless = (_: unknown, __: unknown, next: () => void) => resume(next);

      @Module({})
      class CarelessModule {
        configure(consumer: MiddlewareConsumer) {
          consumer.apply(careless, Witness, careless).forRoutes(MemosController);
        }
      }

      return expectOwnContexts(
        [ClsModule.forRoot({ global: true, middleware }), CarelessModule],
        2,
      );
    });
  });
});
