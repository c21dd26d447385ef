import { once } from 'node:events';
import { Readable } from 'node:stream';
import { ApolloDriver, type ApolloDriverConfig } from '@nestjs/apollo';
import {
  type ArgumentsHost,
  Catch,
  Controller,
  Get,
  Injectable,
  type MiddlewareConsumer,
  Module,
  Sse,
  StreamableFile,
  UseFilters,
  UseGuards,
} from '@nestjs/common';
import { Field, GraphQLModule, ObjectType, Query, ResolveField, Resolver } from '@nestjs/graphql';
import { SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import { fromHeader, ReadOnly } from 'nestjs-typeorm-tenancy';
import { concatMap, timer } from 'rxjs';
import { io } from 'socket.io-client';
import { DataSource } from 'typeorm';
import { boot, codeOf, sandbox, type TestApp } from '../support/app';
import { describeWith, sharedCluster } from '../support/servers';
import { Memo, PLATFORMS } from './fixtures';

@Injectable()
class Ledger {
  constructor(private readonly db: DataSource) {}

  @ReadOnly() async writeSecretly(): Promise<never> {
    await this.db.manager.insert(Memo, { owner: 'x' });
    throw new Error('The write passed');
  }

  canActivate = () => this.writeSecretly();
  use = () => this.writeSecretly();
}

@Catch()
class CatchAll {
  catch(_error: unknown, host: ArgumentsHost) {
    host.switchToHttp().getResponse().status(500).send('Sorry');
  }
}

@Controller()
class Pages {
  constructor(private readonly ledger: Ledger) {}

  @Get('handler') handler() {
    return this.ledger.writeSecretly();
  }

  @Get('guard') @UseGuards(Ledger) guard() {}

  @Get('middleware') middleware() {}

  @Get('filter') @UseFilters(CatchAll) filter() {
    return this.handler();
  }

  @Sse('events') events() {
    return timer(20).pipe(concatMap(() => this.handler()));
  }

  @Get('generator') async *generator() {
    yield 'start';
    yield await this.handler();
  }

  @Get('file') file() {
    return new StreamableFile(Readable.from(this.generator()));
  }

  @Get('caught') caught() {
    return codeOf(() => this.handler());
  }
}

@ObjectType()
class Shop {
  @Field(() => String) name!: string;
}

@Resolver(() => Shop)
class Fields {
  constructor(private readonly ledger: Ledger) {}

  @Query(() => Shop) shop() {
    return {};
  }

  @Query(() => String) root() {
    return this.ledger.writeSecretly();
  }

  @ResolveField(() => String) field() {
    return this.root();
  }
}

@WebSocketGateway()
class Gateway {
  constructor(private readonly ledger: Ledger) {}

  @SubscribeMessage('write') write() {
    return this.ledger.writeSecretly();
  }
}

@Module({ providers: [Ledger, Fields, Gateway], controllers: [Pages] })
class Shops {
  configure(consumer: MiddlewareConsumer) {
    consumer.apply(Ledger).forRoutes('middleware');
  }
}

describeWith('postgres', 'a server error of the library', () => {
  describe.each(PLATFORMS)('on %s', (listen) => {
    const headers = { 'x-tenant-id': 'acme' };
    let test: TestApp;

    const textAt = (path: string, init?: RequestInit) =>
      fetch(`${test.url}/${path}`, { headers, ...init })
        .then((response) => response.text())
        .catch(() => 'cut off');
    function expectLoggedOnce(answer: string) {
      expect(test.logs).toEqual([
        expect.stringMatching(/for "acme": READ_ONLY_VIOLATION: Ledger\.writeSecretly\(\)[^]* at /),
      ]);
      expect(answer).not.toMatch(/Ledger|writeSecretly|\\?"default/);
    }

    beforeAll(async () => {
      const box = await sandbox(sharedCluster('postgres'));
      const graphql = GraphQLModule.forRoot<ApolloDriverConfig>({
        driver: ApolloDriver,
        autoSchemaFile: true,
      });
      test = await boot(
        {
          resolvers: [fromHeader()],
          authorize: 'none',
          tenants: [{ id: 'acme' }],
          dataSources: { default: box.source({ isolation: 'schema', entities: [Memo] }) },
        },
        { listen, imports: [graphql, Shops] },
      );
    });

    beforeEach(() => void (test.logs.length = 0));
    afterAll(() => test?.close());

    it.each(['handler', 'guard', 'middleware', 'events'])(
      'is logged once with its tenant and stack, and the client gets only its code: %s',
      async (path) => {
        const answer = await textAt(path);
        expect(answer).toContain('READ_ONLY_VIOLATION');
        expectLoggedOnce(answer);
      },
    );

    it.each(['filter', 'generator', 'file'])('is logged once from a %s', async (path) => {
      expectLoggedOnce(await textAt(path));
    });

    it.each(['{ root }', '{ shop { field } }'])('is logged once from %s', async (query) => {
      const answer = await textAt('graphql', {
        method: 'POST',
        headers: { ...headers, 'content-type': 'application/json' },
        body: JSON.stringify({ query }),
      });
      expect(answer).toContain('READ_ONLY_VIOLATION');
      expectLoggedOnce(answer);
    });

    it('is logged once from a socket', async () => {
      const socket = io(test.url, { extraHeaders: headers, forceNew: true }).emit('write');
      const [exception] = await once(socket as never, 'exception').finally(() => socket.close());
      expect(exception.code).toBe('READ_ONLY_VIOLATION');
      expectLoggedOnce(JSON.stringify(exception));
    });

    it("is not logged if the app catches it, and nor is a client's mistake", async () => {
      expect(await textAt('caught')).toBe('READ_ONLY_VIOLATION');
      expect(await textAt('handler', { headers: {} })).toContain('TENANT_REQUIRED');
      expect(test.logs).toEqual([]);
    });
  });
});
