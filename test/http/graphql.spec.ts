import { EventEmitter, on } from 'node:events';
import { ApolloDriver, type ApolloDriverConfig } from '@nestjs/apollo';
import { type CanActivate, type ExecutionContext, Injectable } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import {
  Field,
  GraphQLModule,
  Mutation,
  ObjectType,
  Parent,
  Query,
  ResolveField,
  Resolver,
  Subscription,
} from '@nestjs/graphql';
import { extendSchema, parse } from 'graphql';
import { type Client, createClient } from 'graphql-ws';
import { ClsModule } from 'nestjs-cls';
import {
  CurrentTenant,
  fromHeader,
  ReadOnly,
  type Tenant,
  TenantContext,
  TenantManager,
  TenantScoped,
} from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { WebSocket } from 'ws';
import { boot, codeOf, sandbox, type TestApp } from '../support/app';
import { describeWith, sharedCluster, waitFor } from '../support/servers';
import { isMember, member, Memo, owners, seed, userOf } from './fixtures';

interface Visitor {
  headers?: { session?: string };
}

/** As a session would, before any guard. */
function signIn(req: Visitor) {
  return { req: Object.assign(req, { user: userOf(req.headers?.session) }) };
}

const events = new EventEmitter();
let ran: string[] = [];

@Injectable()
class AuthGuard implements CanActivate {
  constructor(private readonly context: TenantContext) {}

  async canActivate(execution: ExecutionContext) {
    await new Promise(setImmediate);
    ran.push(`guard ${this.context.get()?.id}`);
    const { req } = execution.getArgByIndex(2);
    req.user = userOf((req.connectionParams ?? req.headers).authorization);
    return true;
  }
}

@ObjectType()
class Shop {
  @Field(() => String) name!: string;
}

@Resolver(() => Shop)
class ShopResolver {
  constructor(
    private readonly db: DataSource,
    private readonly context: TenantContext,
  ) {}

  @Query(() => Shop, { nullable: true }) shop() {
    return { name: 'shop' };
  }

  @Query(() => String, { name: 'readOnly' }) @ReadOnly() tryToWrite() {
    return codeOf(() => this.db.query('UPDATE memo SET owner = owner'));
  }

  @Query(() => String) writable() {
    return codeOf(() => this.db.query('UPDATE memo SET owner = owner'));
  }

  @Mutation(() => Shop) @TenantScoped({ authorize: false }) async logIn() {
    return { name: await owners(this.db) };
  }

  /** With no parameters, Nest calls it directly. */
  @ResolveField(() => String, { nullable: true }) async owner() {
    const rows = await owners(this.db);
    ran.push(`owner ${rows}`);
    return rows;
  }

  @ResolveField(() => String) tenant(@Parent() _: Shop, @CurrentTenant() tenant: Tenant) {
    return tenant.id;
  }

  @Subscription(() => Shop, {
    filter(this: ShopResolver, [tenantId]: string[]) {
      return tenantId === this.context.require().id;
    },
    resolve: () => ({ name: 'changed' }),
  })
  changed() {
    return on(events, 'changed');
  }

  @Subscription(() => String) async *generated() {
    yield { generated: await owners(this.db) };
  }
}

const SETUPS: [
  string,
  ApolloDriverConfig['fieldResolverEnhancers'],
  boolean,
  'express' | 'fastify',
][] = [
  ['default options', undefined, false, 'express'],
  ['Fastify', undefined, false, 'fastify'],
  ["enhancers on fields and the app's ClsModule", ['guards', 'interceptors'], true, 'express'],
];

describeWith('postgres', 'GraphQL', () => {
  describe.each(SETUPS)('with %s', (_, fieldResolverEnhancers, withCls, listen) => {
    let test: TestApp;
    let a: string, b: string, c: string;
    const clients: Client[] = [];

    type Result = { data?: unknown; errors?: readonly { message: string }[] };
    const codes = ({ errors = [] }: Result) => errors.map(({ message }) => message.split(':')[0]);

    async function post(query: string, headers: Record<string, string> = {}): Promise<Result> {
      const response = await fetch(`${test.url}/graphql`, {
        method: 'POST',
        headers: { ...headers, 'content-type': 'application/json' },
        body: JSON.stringify({ query }),
      });
      return (await response.json()) as Result;
    }

    function overSocket(query: string, tenant: string | undefined, authorization = tenant) {
      const client = createClient({
        url: `${test.url.replace('http', 'ws')}/graphql`,
        webSocketImpl: WebSocket,
        connectionParams: { tenant, authorization },
      });
      clients.push(client);
      const results = client.iterate({ query });
      return (): Promise<Result> =>
        results.next().then(
          ({ value }) => value,
          (errors) => ({ errors }),
        );
    }

    beforeAll(async () => {
      const box = await sandbox(sharedCluster('postgres'));
      [a, b, c] = [box.id('a'), box.id('b'), box.id('c')];
      const graphql = GraphQLModule.forRoot<ApolloDriverConfig>({
        driver: ApolloDriver,
        autoSchemaFile: true,
        subscriptions: { 'graphql-ws': true },
        fieldResolverEnhancers,
        context: listen === 'fastify' ? signIn : undefined,
        rootValue: { ofRoot: () => owners(test.db) },
        transformSchema: (schema) => {
          const extended = extendSchema(
            schema,
            parse('extend type Query { plain: String, ofRoot: String }'),
          );
          extended.getQueryType()!.getFields().plain!.resolve = () => owners(test.db);
          return extended;
        },
      });
      const cls = ClsModule.forRoot({ guard: { mount: true }, interceptor: { mount: true } });
      test = await boot(
        {
          resolvers: [fromHeader(), ({ connectionParams }) => connectionParams?.tenant as string],
          authorize: isMember,
          tenants: [{ id: a }, { id: b }, { id: c }],
          dataSources: { default: box.source({ isolation: 'schema', entities: [Memo] }) },
        },
        {
          listen,
          imports: withCls ? [graphql, cls] : [graphql],
          providers: [ShopResolver, { provide: APP_GUARD, useClass: AuthGuard }],
          configure: (app) =>
            app.use((request: Visitor, _: unknown, next: () => void) => {
              signIn(request);
              next();
            }),
        },
      );
      await seed(test, [a, b, c]);
    });

    beforeEach(() => {
      ran = [];
      events.removeAllListeners();
    });

    afterEach(async () => {
      for (const client of clients.splice(0)) await client.dispose();
    });

    afterAll(() => test?.close());

    it("runs guards, queries and field resolvers as the caller's tenant", async () => {
      const asked = [a, b, a, b, a, b];
      const answers = await Promise.all(
        asked.map((id) => post('{ shop { owner tenant } }', member(id))),
      );
      expect(answers).toEqual(asked.map((id) => ({ data: { shop: { owner: id, tenant: id } } })));
      expect(new Set(ran)).toEqual(
        new Set([`guard ${a}`, `guard ${b}`, `owner ${a}`, `owner ${b}`]),
      );
    });

    it('runs no field resolver for a tenant that is forbidden, unknown or missing', async () => {
      const query = '{ shop { owner } }';
      expect(codes(await post(query, member(b, a)))).toEqual(['TENANT_FORBIDDEN']);
      expect(codes(await post(query, member('nobody')))).toEqual(['TENANT_UNKNOWN']);
      expect(codes(await post(query))).toEqual(['TENANT_REQUIRED']);
      expect(ran.filter((step) => step.startsWith('owner'))).toEqual([]);
    });

    it("keeps a log-in's unauthorized tenant from the fields below it", async () => {
      const result = await post('mutation { logIn { name owner } }', member(b, a));
      expect(result.data).toEqual({ logIn: { name: b, owner: null } });
      expect(codes(result)).toEqual(['TENANT_FORBIDDEN']);
    });

    it.each(['plain', 'ofRoot'])(
      'authorizes a root field that is no Nest resolver: %s',
      async (field) => {
        const [own, other] = [a, b].map((id) =>
          post(`{ ${field} }`, { 'x-tenant-id': id, session: a }),
        );
        expect(await own).toEqual({ data: { [field]: a } });
        expect(codes(await other!)).toEqual(['TENANT_FORBIDDEN']);
      },
    );

    it("keeps one field's decorators from its siblings", async () => {
      expect(await post('{ writable readOnly again: writable }', member(a))).toEqual({
        data: { writable: 'no error', readOnly: 'READ_ONLY_VIOLATION', again: 'no error' },
      });
    });

    it('has the tenant in queries and generators over a socket', async () => {
      expect(await overSocket('{ shop { owner } }', a)()).toEqual({ data: { shop: { owner: a } } });
      expect(await overSocket('subscription { generated }', b)()).toEqual({
        data: { generated: b },
      });
    });

    it("filters and resolves events as the subscriber's tenant, whoever publishes", async () => {
      const subscribers = [a, b].map((id) => overSocket('subscription { changed { owner } }', id));
      const received = Promise.all(subscribers.map((next) => next()));
      await waitFor('the subscriptions', () => events.listenerCount('changed') === 2);
      await test.as(c, () => [a, b].forEach((id) => events.emit('changed', id)));
      expect(await received).toEqual([a, b].map((owner) => ({ data: { changed: { owner } } })));
    });

    it("refuses a subscription to another's tenant", async () => {
      const next = overSocket('subscription { changed { owner } }', b, a);
      expect(codes(await next())).toEqual(['TENANT_FORBIDDEN']);
      expect(events.listenerCount('changed')).toBe(0);
    });

    it('sends no more events once the tenant is suspended', async () => {
      const received = overSocket('subscription { changed { name } }', c)();
      await waitFor('the subscription', () => events.listenerCount('changed') === 1);
      await test.app.get(TenantManager).suspend(c);
      events.emit('changed', c);
      expect(codes(await received)).toEqual(['TENANT_SUSPENDED']);
      expect((await received).data).toBeNull();
    });
  });
});
