// A suite that run-suites.js runs under each agent: a signed-in request, a call to a second service, a move.
import { buffer } from 'node:stream/consumers';
import { Readable } from 'node:stream';
import {
  type CanActivate,
  Controller,
  type ExecutionContext,
  Get,
  Inject,
  UseGuards,
} from '@nestjs/common';
import { fromUser, ReadOnly, TenantCarrier, TenantTransfer } from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { boot, sandbox, type TestApp } from '../support/app';
import { Item, namesIn } from '../support/item';
import { describeEachEngine, sharedCluster, waitFor } from '../support/servers';
import { spans } from './spans';

class SignIn implements CanActivate {
  canActivate(call: ExecutionContext) {
    const request = call.switchToHttp().getRequest();
    request.user = { tenantId: request.headers.authorization };
    return true;
  }
}

@Controller()
class NotesController {
  @Inject() db: DataSource;
  @Inject() carrier: TenantCarrier;

  @Get('notes') @UseGuards(SignIn) list() {
    return namesIn(this.db.getRepository(Item));
  }
  @Get('write') @UseGuards(SignIn) @ReadOnly() async write() {
    await this.db.manager.insert(Item, { name: 'refused' });
  }
  @Get('headers') @UseGuards(SignIn) headers() {
    return this.carrier.headers({ audience: 'notes' });
  }
  @Get('internal') internal() {
    return this.list();
  }
}

describeEachEngine('a traced app', (engine) => {
  const { expected } = globalThis.agent!;
  let test: TestApp;
  let a: string;
  let b: string;

  const get = async (route: string, headers: Record<string, string>) =>
    (await fetch(`${test.url}/${route}`, { headers })).json();
  const hasSpan = (...parts: string[]) =>
    waitFor(
      `a span of ${parts.join()}`,
      () => spans.some((span) => parts.every((part) => span.includes(part))),
      10_000,
    );

  beforeEach(async () => {
    const box = await sandbox(sharedCluster(engine));
    [a, b] = [box.id('a'), box.id('b')];
    const source = box.source({ isolation: 'schema', entities: [Item] });
    test = await boot(
      {
        tenants: [{ id: a }, { id: b }],
        resolvers: [fromUser('tenantId')],
        authorize: 'none',
        service: 'notes',
        signing: { keys: ['k'.repeat(32)] },
        dataSources: { default: source },
      },
      { listen: 'express', controllers: [NotesController] },
    );
    for (const id of [a, b]) await test.as(id, () => test.db.manager.insert(Item, { name: id }));
    spans.length = 0;
  });
  afterEach(() => test?.close());

  it("serves the user's tenant, and gives the agent its spans", async () => {
    for (const id of [a, b]) expect(await get('notes', { authorization: id })).toEqual([id]);
    await hasSpan(expected[engine === 'postgres' ? 'postgres' : 'mysql'], 'SELECT');
    await hasSpan(expected.route);
  });

  it("keeps a handler's decorators", async () => {
    expect(await get('write', { authorization: a })).toMatchObject({ code: 'READ_ONLY_VIOLATION' });
  });

  it('signs the tenant for the next service', async () => {
    expect(await get('internal', await get('headers', { authorization: b }))).toEqual([b]);
  });

  it('moves, exports and imports a tenant', async () => {
    const transfer = test.app.get(TenantTransfer);
    await transfer.move(a, { default: { isolation: 'row' } });
    const archive = await buffer(await transfer.export(a));
    await transfer.import(Readable.from([archive]), { id: `${a}-copy` });
    for (const id of [a, `${a}-copy`])
      expect(await get('notes', { authorization: id })).toEqual([a]);
  });
});
