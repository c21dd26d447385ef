import {
  type ArgumentsHost,
  type CanActivate,
  Controller,
  createParamDecorator,
  type ExecutionContext,
  Get,
  Header,
  HttpCode,
  type INestApplication,
  type NestInterceptor,
  Param,
  ParseIntPipe,
  Post,
  Scope,
  UseFilters,
  UseGuards,
  UseInterceptors,
  ValidationPipe,
} from '@nestjs/common';
import { fromHeader } from 'nestjs-typeorm-tenancy';
import { of } from 'rxjs';
import { DataSource } from 'typeorm';
import { boot, sandbox, type TestApp } from '../support/app';
import { describeWith, sharedCluster } from '../support/servers';
import { isMember, member, Memo, outcomeOf, owners, seed, userOf } from './fixtures';

let reached: string[] = [];
const reach = <T>(name: string, value: T) => (reached.push(name), value);

const signIn: CanActivate = {
  canActivate(context: ExecutionContext) {
    const request = context.switchToHttp().getRequest();
    request.user = userOf(request.headers.authorization);
    return true;
  },
};
const cache: NestInterceptor = { intercept: () => reach('interceptor', of('cached')) };
const Custom = createParamDecorator(() => reach('decorator', 1));

/** Another package's decorator, which answers without the method. */
const Answered = (_target: object, _key: string, descriptor: PropertyDescriptor) => {
  descriptor.value = () => reach('wrapper', 'answered');
};

@Controller()
class Memos {
  constructor(private readonly db: DataSource) {}

  @Get('plain/:id') @UseGuards(signIn) plain(@Param('id', ParseIntPipe) _id: number) {
    return reach('handler', owners(this.db));
  }

  @Get('lazy') @UseGuards(signIn) lazy() {
    return { then: (...args: []) => reach('handler', owners(this.db)).then(...args) };
  }

  @Get('intercepted') @UseGuards(signIn) @UseInterceptors(cache) intercepted() {}

  @Get('piped/:id') @UseGuards(signIn) piped(
    @Param('id', { transform: () => reach('pipe', 1) }) _id: number,
  ) {
    return owners(this.db);
  }

  @Get('custom') @UseGuards(signIn) custom(@Custom() _id: number) {
    return owners(this.db);
  }

  @Get('wrapped') @UseGuards(signIn) @Answered wrapped() {}
}

@Controller('inherited')
@UseInterceptors(cache)
class CachedMemos extends Memos {}

@Controller({ path: 'scoped', scope: Scope.REQUEST })
class ScopedMemos {
  @Get() @UseGuards(signIn) scoped() {
    return reach('handler', 'scoped');
  }
}

@Controller('answers')
@UseGuards(signIn)
@UseFilters({ catch: (_: unknown, host: ArgumentsHost) => host.switchToHttp().getResponse().end() })
class Answers {
  @Post('created') created() {}

  @Post('accepted') @HttpCode(202) accepted() {}

  @Post('uncached') @Header('Cache-Control', 'no-store') uncached() {}
}

const ROUTES = ['plain/1', 'lazy', 'intercepted', 'piped/1', 'custom', 'wrapped'];

describeWith(['postgres'], 'routes with pipes, interceptors and wrappers', () => {
  const apps: TestApp[] = [];
  let a: string;
  let b: string;
  let start: (configure?: (app: INestApplication) => unknown) => Promise<TestApp>;

  beforeAll(async () => {
    const box = await sandbox(sharedCluster('postgres'));
    [a, b] = [box.id('a'), box.id('b')];
    start = async (configure) => {
      const test = await boot(
        {
          resolvers: [fromHeader()],
          authorize: isMember,
          tenants: [{ id: a }, { id: b }],
          dataSources: { default: box.source({ isolation: 'schema', entities: [Memo] }) },
        },
        { listen: 'express', controllers: [Memos, CachedMemos, ScopedMemos, Answers], configure },
      );
      apps.push(test);
      return test;
    };
    await seed(await start(), [a, b]);
    // These share their classes, and start side by side.
    await Promise.all([
      start((app) => app.useGlobalPipes(new ValidationPipe())),
      start((app) => app.useGlobalInterceptors({ intercept: (_, next) => next.handle() })),
      start((app) => {
        // As a tracing package does: each read of the method gives a new function.
        const memos = app.get(Memos);
        const get = () => {
          const bound = Memos.prototype.custom.bind(memos);
          Reflect.defineMetadata('__guards__', [signIn], bound);
          return bound;
        };
        Object.defineProperty(memos, 'custom', { get });
      }),
      start((app) => app.useGlobalPipes({ transform: (value) => reach('pipe', value) })),
    ]);
  });

  beforeEach(() => void (reached = []));

  afterAll(() => Promise.all(apps.map((test) => test.close())));

  it("run none of the app's code for a caller who is refused", async () => {
    const paths = ['', 'inherited/'].flatMap((at) => ROUTES.map((path) => at + path));
    for (const { url } of apps) {
      for (const path of [...paths, 'scoped', 'plain/not-a-number'])
        expect([path, await outcomeOf(`${url}/${path}`, member(a, b))]).toEqual([
          path,
          'TENANT_FORBIDDEN',
        ]);
    }
    expect(reached).toEqual([]);
  });

  it("give a refusal the route's status and headers", async () => {
    for (const { url } of apps) {
      const answers = ['created', 'accepted', 'uncached'].map(async (path) => {
        const init = { method: 'POST', headers: member(a, b) };
        const { status, headers } = await fetch(`${url}/answers/${path}`, init);
        return [status, headers.get('cache-control')];
      });
      expect(await Promise.all(answers)).toEqual([
        [201, null],
        [202, null],
        [201, 'no-store'],
      ]);
    }
  });

  it('serve each tenant its own rows', async () => {
    for (const { url } of apps) {
      for (const id of [a, b]) {
        const outcomes = ROUTES.map((path) => outcomeOf(`${url}/${path}`, member(id)));
        expect(await Promise.all(outcomes)).toEqual([id, id, 'cached', id, id, 'answered']);
      }
    }
  });
});
