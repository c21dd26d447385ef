import { EventEmitter } from 'node:events';
import type { ServerResponse } from 'node:http';
import { Controller, Get, type NestInterceptor, Param, Res, UseInterceptors } from '@nestjs/common';
import {
  ForEachTenant,
  fromHeader,
  SharedEntity,
  TenantContext,
  TenantDataSources,
} from 'nestjs-typeorm-tenancy';
import session from 'express-session';
import { of } from 'rxjs';
import { DataSource, Entity, PrimaryColumn } from 'typeorm';
import { boot, sandbox, type TestApp } from '../support/app';
import { Item } from '../support/item';
import { describeWith, sharedCluster, waitFor } from '../support/servers';

@Entity()
@SharedEntity()
class Plan {
  @PrimaryColumn() name: string;
}

type Reply = ServerResponse & { raw?: ServerResponse; send(body: unknown): void };

const changes = new EventEmitter();
let ofA: { item: Item; plans: Plan[]; query: () => Promise<unknown>; pinned: DataSource };
const remembering: NestInterceptor = { intercept: () => of([ofA.item]) };

const SHAPES: Record<string, (own: Item) => unknown> = {
  entity: () => ofA.item,
  promise: () => Promise.resolve({ page: [ofA.item] }),
  relation: (own) => Object.assign(own, { related: [ofA.item] }),
  map: () => new Map([[1, new Set([ofA.item])]]),
  last: () => [...Array.from({ length: 20_000 }, () => ({})), ofA.item],
  cycle: (own) => {
    const node = { own, item: ofA.item, toJSON: () => ofA.item };
    return Object.assign(node, { self: [node] });
  },
  builder: () => ofA.query(),
};

@Controller()
class Routes {
  constructor(
    private readonly db: DataSource,
    private readonly context: TenantContext,
  ) {}

  @Get('shape/:name') async shape(@Param('name') name: string) {
    return SHAPES[name]!(this.context.get() ? (await this.#items())[0]! : new Item());
  }
  @Get('intercepted') @UseInterceptors(remembering) intercepted() {}
  @Get('by-hand') byHand(@Res() reply: Reply) {
    reply.send({ item: ofA.item });
  }
  @Get('plans') plans() {
    return ofA.plans;
  }
  @Get('switched/:id') switched(@Param('id') id: string) {
    return this.context.switchTo(id, () => this.#items());
  }
  @Get('elsewhere') async elsewhere() {
    await this.context.switchTo('c', () => this.#items());
    return ofA.item;
  }
  @Get('pinned') pinned() {
    return ofA.pinned.manager.find(Item);
  }
  @Get('each') async each() {
    const all: Item[] = [];
    await this.collect(all);
    return all;
  }
  @ForEachTenant() async collect(all: Item[]) {
    all.push(...(await this.#items()));
  }
  @Get('wait/:how') wait(@Param('how') how: string, @Res() reply: Reply) {
    const raw = reply.raw ?? reply;
    const answer = async () => {
      const text = JSON.stringify(await this.#items());
      if (how === 'write') raw.write(text);
      if (how === 'send') reply.send(text);
      else raw.end(text);
    };
    const listener = how === 'bound' ? this.context.bind(answer) : answer;
    changes.once('changed', () => void listener());
  }

  #items() {
    return this.db.manager.find(Item);
  }
}

describeWith('postgres', 'a response', () => {
  describe.each(['express', 'express with sessions', 'fastify'])('on %s', (stack) => {
    let test: TestApp;

    async function get(path: string, tenant = '') {
      const response = await fetch(`${test.url}/${path}`, { headers: { 'x-tenant-id': tenant } });
      return response.text();
    }

    beforeAll(async () => {
      const box = await sandbox(sharedCluster('postgres'));
      test = await boot(
        {
          tenants: ['a', 'b', 'c', 'template'].map((id) => ({ id })),
          resolvers: [fromHeader()],
          authorize: 'none',
          dataSources: { default: box.source({ isolation: 'row', entities: [Item, Plan] }) },
        },
        {
          listen: stack === 'fastify' ? stack : 'express',
          controllers: [Routes],
          configure: (app) =>
            stack.endsWith('sessions') &&
            app.use(session({ secret: 's', resave: true, saveUninitialized: true })),
        },
      );
      const { manager } = test.db;
      for (const id of ['a', 'b', 'c', 'template'])
        await test.as(id, () => manager.insert(Item, { name: `row of ${id}` }));
      const pinned = await test.app.get(TenantDataSources).get('template');
      ofA = await test.as('a', async () => {
        await manager.insert(Plan, { name: 'gold' });
        const builder = manager.createQueryBuilder(Item, 'item');
        const item = await manager.findOneByOrFail(Item, {});
        return { item, plans: await manager.find(Plan), query: () => builder.getMany(), pinned };
      });
    });
    afterAll(() => test?.close());

    it.each([
      ...Object.keys(SHAPES).map((name) => `shape/${name}`),
      'intercepted',
      'by-hand',
      'elsewhere',
    ])("holds no other tenant's entity: %s", async (path) => {
      expect(await get(path, 'a')).toMatch(path === 'shape/map' ? '{}' : 'row of a');
      for (const tenant of ['b', '']) {
        const answer = await get(path, tenant);
        expect(answer).toMatch('TENANT_LOCKED');
        expect(answer).not.toMatch('row of a');
      }
      expect(test.logs.at(-1)).toMatch(/Item that was loaded for another tenant/);
    });

    it.each([
      ['plans', 'gold'],
      ['switched/a', 'row of a'],
      ['pinned', 'row of template'],
      ['each', 'row of c'],
    ])('holds what is shared, or what its request asked for: %s', async (path, text) => {
      for (const tenant of path === 'each' ? [''] : ['b', ''])
        expect(await get(path, tenant)).toMatch(text);
    });

    it.each([
      ['end', 'b', 'closed'],
      ['write', 'b', 'closed'],
      ['send', 'b', 'closed'],
      ['end', 'a', 'row of a'],
      ['bound', 'b', 'row of a'],
    ])('that a listener writes with %s as %s gives: %s', async (how, writer, expected) => {
      const answer = get(`wait/${how}`, 'a').catch(() => 'closed');
      await waitFor('the listener', () => changes.listenerCount('changed') > 0);
      await test.as(writer, () => changes.emit('changed'));
      expect(await answer).toMatch(expected);
      if (expected === 'closed') expect(test.logs.at(-1)).toMatch('TenantContext.bind()');
    });
  });
});
