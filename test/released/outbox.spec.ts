// The messages, inbox records and markers that an earlier build has stored.
import { join } from 'node:path';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type * as library from 'nestjs-typeorm-tenancy';
import type * as outbox from 'nestjs-typeorm-tenancy/outbox';
import { KEY, newWorld, upTo } from '../outbox/world';
import { ALL_ENGINES, describeWith, sharedCluster } from '../support/servers';
import { PATIENT, trustCreators } from '../transfer/world';
import { buildRelease } from './released-build';

/** The first commit with an outbox. */
const WITH_OUTBOX = 'fca2307';

let build: ReturnType<typeof buildRelease> | undefined;
afterAll(() => build?.remove());

for (const engine of ALL_ENGINES) {
  describeWith([engine, 'release'], `the outbox of ${WITH_OUTBOX} on ${engine}`, () => {
    afterAll(() => trustCreators(sharedCluster(engine), false));

    it('is moved and delivered in order, and its tenants can be dropped', async () => {
      build ??= buildRelease(WITH_OUTBOX);
      const old = jest.requireActual<typeof library>(build.dist);
      const box = jest.requireActual<typeof outbox>(join(build.dist, 'integrations/outbox'));
      const world = await newWorld(engine);
      const options = world.options({
        source: { entities: [], isolation: 'schema' },
        tenancy: { tenants: old.tenantTable({ dataSource: 'registry', keys: [KEY] }) },
      });
      @Module({ imports: [old.TenancyModule.forRoot(options), box.TenancyOutboxModule.forRoot()] })
      class Old {}
      const before = await NestFactory.createApplicationContext(Old, {
        logger: false,
        abortOnError: false,
      });
      for (const isolation of ['database', 'schema'] as const) {
        const id = `${isolation}_${world.b}`;
        await before.get(old.TenantManager).create({ id, dataSources: { default: { isolation } } });
        await before.get(old.TenantContext).run(id, async () => {
          for (const n of upTo(3)) await before.get(box.Outbox).add('note', n, { key: 'k' });
          await before.get(box.Inbox).once('test', 'before', () => undefined);
        });
      }
      await before.close();

      const [moved, stays] = [`database_${world.b}`, `schema_${world.b}`];
      const mover = await world.instance({ topics: [] });
      await mover.transfer.move(moved, { default: { isolation: 'row' } }, PATIENT);
      const app = await world.instance();
      await app.drained();
      for (const id of [moved, stays]) {
        expect(app.payloadsOf(id)).toEqual(upTo(3));
        expect(await app.as(id, () => app.inbox.once('test', 'before', () => 0))).toBe(false);
        await app.manager.remove(id, { drop: true });
      }
    });
  });
}
