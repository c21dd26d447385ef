import { BullModule, getQueueToken, Processor, WorkerHost } from '@nestjs/bullmq';
import { Controller } from '@nestjs/common';
import { ClientsModule, MessagePattern } from '@nestjs/microservices';
import type { Queue } from 'bullmq';
import { ReadOnly, type TenancyOptions } from 'nestjs-typeorm-tenancy';
import { TenancyBullModule } from 'nestjs-typeorm-tenancy/bullmq';
import { TenancyMicroservicesModule } from 'nestjs-typeorm-tenancy/microservices';
import { firstValueFrom } from 'rxjs';
import { DataSource } from 'typeorm';
import { boot, portOf, sandbox, type TestApp } from '../support/app';
import { within } from '../support/scopes';
import {
  BROKER_PORTS,
  describeWith,
  type OwnedCluster,
  startCluster,
  waitFor,
} from '../support/servers';
import { Note } from './fixtures';
import { bootReceiver, clientOptions } from './services';
import { TRANSPORTS, unique } from './transports';

describeWith('postgres', 'reading what the sender wrote, while the replica lags', () => {
  let cluster: OwnedCluster;
  let options: TenancyOptions;
  let open: (() => Promise<unknown> | undefined)[];

  const hasNote = (db: DataSource, text: string) => db.manager.existsBy(Note, { text });

  /** The same question twice: by the request that wrote, and by one that did not. */
  async function expectOnlyTheWriterToSee(
    sender: TestApp,
    receiver: TestApp,
    ask: (text: string) => Promise<unknown>,
  ) {
    const readPort = () => receiver.as('a', () => within.readOnly(() => portOf(receiver.db)));
    await cluster.waitUntilCaughtUp();
    await waitFor('the replica', async () => (await readPort()) === cluster.replica.port);
    await cluster.replica.pauseReplay();
    const text = unique();
    await sender.as('a', async () => {
      await sender.db.manager.insert(Note, { text });
      expect(await ask(text)).toBe(true);
    });
    await waitFor('the replica', async () => (await readPort()) === cluster.replica.port);
    expect(await sender.as('a', () => ask(text))).toBe(false);
  }

  beforeAll(async () => {
    cluster = await startCluster('postgres');
    const { source, replicas } = await sandbox(cluster);
    options = {
      tenants: [{ id: 'a' }],
      authorize: 'none',
      dataSources: { default: source({ isolation: 'schema', entities: [Note], replicas }) },
    };
  });

  beforeEach(() => void (open = []));

  afterEach(async () => {
    await cluster.replica.resumeReplay();
    for (const close of open.reverse()) await close();
  });

  afterAll(() => cluster?.stop());

  // One that has headers, and one that has none.
  for (const transport of TRANSPORTS.filter(({ name }) => ['NATS', 'TCP'].includes(name))) {
    describeWith(transport.needs, transport.name, () => {
      it('carries the consistency token to the handler', async () => {
        const pattern = unique();
        @Controller()
        class Notes {
          constructor(private readonly db: DataSource) {}

          @ReadOnly()
          @MessagePattern(pattern)
          has(text: string) {
            return hasNote(this.db, text);
          }
        }
        const link = await transport.open();
        const receiver = await bootReceiver(link, options, Notes);
        open.push(receiver.close);
        const sender = await boot(options, {
          imports: [
            TenancyMicroservicesModule.forRoot(),
            ClientsModule.register([clientOptions(link)]),
          ],
        });
        open.push(sender.close);
        await expectOnlyTheWriterToSee(sender, receiver, (text) =>
          firstValueFrom(sender.app.get('CLIENT').send(pattern, text)),
        );
      });
    });
  }

  describeWith('redis', 'BullMQ', () => {
    it('carries the consistency token to the worker', async () => {
      const name = unique();
      let answer: (found: boolean) => void;
      @Processor(name)
      class Notes extends WorkerHost {
        constructor(private readonly db: DataSource) {
          super();
        }

        @ReadOnly()
        async process(job: { name: string }) {
          answer(await hasNote(this.db, job.name));
        }
      }
      const test = await boot(options, {
        imports: [
          BullModule.forRoot({ connection: { host: '127.0.0.1', port: BROKER_PORTS.redis } }),
          BullModule.registerQueue({ name }),
          TenancyBullModule.forRoot(),
        ],
        providers: [Notes],
      });
      const queue = test.app.get<Queue>(getQueueToken(name));
      open.push(test.close, () => queue.obliterate({ force: true }));
      await expectOnlyTheWriterToSee(
        test,
        test,
        (text) =>
          new Promise((resolve, reject) => {
            answer = resolve;
            queue.add(text, {}).catch(reject);
          }),
      );
    });
  });
});
