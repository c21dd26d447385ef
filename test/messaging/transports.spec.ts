import { type CanActivate, Controller, Injectable, UseGuards } from '@nestjs/common';
import {
  type ClientGrpc,
  ClientKafka,
  Ctx,
  EventPattern,
  GrpcMethod,
  MessagePattern,
  Payload,
  RmqContext,
} from '@nestjs/microservices';
import { TenantContext } from 'nestjs-typeorm-tenancy';
import type { ParkedMessage } from 'nestjs-typeorm-tenancy/microservices';
import { lastValueFrom, type Observable } from 'rxjs';
import { DataSource } from 'typeorm';
import type { TestApp } from '../support/app';
import { describeWith, waitFor } from '../support/servers';
import {
  clearNotes,
  KEY,
  Note,
  notesOf,
  notesOptions,
  numbered,
  OTHER_KEY,
  Tenants,
} from './fixtures';
import { bootReceiver, bootSender, codeFrom, type Sender } from './services';
import { GRPC, KAFKA, type Link, RABBITMQ, TRANSPORTS, unique } from './transports';

interface Reply {
  tenant: string;
  text: string;
}

for (const transport of TRANSPORTS) {
  describeWith(['postgres', ...transport.needs], `a hybrid app on ${transport.name}`, () => {
    const [ASK, TELL] = [unique(), unique()];
    const tenants = new Tenants();
    const seen = { byGuard: [] as unknown[], byHandler: [] as unknown[] };
    let parked: ParkedMessage[];
    let hookFailures = 0;
    let link: Link;
    let receiver: TestApp;
    let sender: Sender;
    let forger: Sender;
    let unsigned: Sender;

    @Injectable()
    class Witness implements CanActivate {
      constructor(private readonly tenant: TenantContext) {}

      canActivate() {
        seen.byGuard.push(this.tenant.get()?.id);
        return true;
      }
    }

    @Controller()
    @UseGuards(Witness)
    class Notes {
      constructor(
        private readonly db: DataSource,
        private readonly tenant: TenantContext,
      ) {}

      @(transport === GRPC ? GrpcMethod('Notes', 'Ask') : MessagePattern(ASK))
      async ask(@Payload() note: { text: string }, @Ctx() context: unknown): Promise<Reply> {
        seen.byHandler.push({ ...note });
        await this.db.manager.insert(Note, { text: note.text });
        if (transport === RABBITMQ && context instanceof RmqContext) {
          context.getChannelRef().ack(context.getMessage());
        }
        return { tenant: this.tenant.require().id, text: note.text };
      }

      @EventPattern<string>(TELL)
      async tell(@Payload() note: { text: string }, @Ctx() context: unknown): Promise<void> {
        await this.ask(note, context);
      }
    }

    // Nest has one logger for a process, so any of them may hold the receiver's lines.
    const apps = () => [sender, forger, unsigned, receiver];
    const request = ({ client }: Sender, text: string): Observable<Reply> =>
      transport === GRPC
        ? (client as unknown as ClientGrpc)
            .getService<{ ask(note: object): Observable<Reply> }>('Notes')
            .ask({ text })
        : client.send(ASK, { text });
    const under = <T>(from: Sender, id: string | undefined, work: () => T) =>
      id ? from.as(id, work) : Promise.resolve(work());
    const ask = (id: string | undefined, text: string, from = sender) =>
      under(from, id, () => lastValueFrom(request(from, text)));
    const tell = (id: string | undefined, text: string, from = sender, pattern = TELL) => {
      // On Kafka, all on one partition.
      const data = transport === KAFKA ? { value: { text }, partition: 0 } : { text };
      return under(from, id, () => lastValueFrom(from.client.emit(pattern, data)));
    };
    const stored = (id: string, count: number) =>
      waitFor(`${id}'s notes`, async () => (await notesOf(receiver, id)).length >= count);
    const reasons = () =>
      parked.map(({ error, data }) => `${(data as Reply).text}: ${error.code}`).sort();

    beforeAll(async () => {
      link = await transport.open();
      const tenancy = { ...(await notesOptions(tenants)), signing: { keys: [KEY] } };
      const start = async (key?: string) => {
        const started = await bootSender(link, key);
        if (started.client instanceof ClientKafka) started.client.subscribeToResponseOf(ASK);
        if (transport !== GRPC) await started.client.connect();
        return started;
      };
      receiver = await bootReceiver(
        link,
        { ...tenancy, authorize: ({ id }) => id === 'b' },
        Notes,
        {
          retryDelayMs: 20,
          onParked(message) {
            if (hookFailures-- > 0) throw new Error('The dead letters are down');
            parked.push(message);
          },
        },
      );
      [sender, forger, unsigned] = await Promise.all([start(KEY), start(OTHER_KEY), start()]);
    });

    afterAll(async () => {
      await Promise.all(apps().map((app) => app?.close()));
      await link?.remove?.();
    });

    beforeEach(async () => {
      tenants.set('a', 'active');
      await clearNotes(receiver);
      parked = [];
      seen.byGuard = [];
      seen.byHandler = [];
      for (const { logs } of apps()) logs.length = 0;
    });

    it('answers A and B, interleaved, as themselves, then refuses no tenant and a forged one', async () => {
      const asked = numbered('').flatMap((n) => ['a', 'b'].map((id) => [id, id + n] as const));
      const replies = await Promise.all(asked.map(([id, text]) => ask(id, text)));
      expect(replies).toEqual(asked.map(([tenant, text]) => ({ tenant, text })));

      expect(await codeFrom(ask(undefined, 'none'))).toBe('TENANT_REQUIRED');
      expect(await codeFrom(ask('b', 'forged', forger))).toBe('TENANT_FORBIDDEN');
      expect(await codeFrom(ask('gone', 'gone'))).toBe('TENANT_UNKNOWN');
      expect(await notesOf(receiver, 'a')).toEqual(numbered('a'));
      expect(await notesOf(receiver, 'b')).toEqual(numbered('b'));
      expect(parked).toEqual([]);
    });

    it('shows guards the tenant, and handlers the payload as it was sent', async () => {
      await ask('a', 'plain');
      expect(seen).toEqual({ byGuard: ['a'], byHandler: [{ text: 'plain' }] });
    });

    it('asks authorize about a tenant that has no signature', async () => {
      expect(await codeFrom(ask('a', 'refused', unsigned))).toBe('TENANT_FORBIDDEN');
      expect(await ask('b', 'admitted', unsigned)).toEqual({ tenant: 'b', text: 'admitted' });
      expect(await notesOf(receiver, 'a')).toEqual([]);
    });

    it('sends the tenant of the call, not that of the subscriber', async () => {
      const ofA = await sender.as('a', () => ({ call: request(sender, 'late') }));
      const ofNone = request(sender, 'nobody');
      expect(await sender.as('b', () => lastValueFrom(ofA.call))).toMatchObject({ tenant: 'a' });
      expect(await codeFrom(sender.as('b', () => lastValueFrom(ofNone)))).toBe('TENANT_REQUIRED');
    });

    it('tells a caller that the tenant is suspended or the store is down', async () => {
      tenants.set('a', 'suspended');
      expect(await codeFrom(ask('a', 'x'))).toBe('TENANT_SUSPENDED');
      tenants.set('a', 'unreachable');
      expect(await codeFrom(ask('a', 'x'))).toBe('DATA_SOURCE_UNAVAILABLE');
    });

    if (transport === GRPC) return;

    it('handles events of A and B, parks those with no, a deleted or a forged tenant, and goes on', async () => {
      await Promise.all(numbered('').flatMap((n) => ['a', 'b'].map((id) => tell(id, id + n))));
      await tell(undefined, 'none');
      await tell('gone', 'deleted');
      await tell('b', 'forged', forger);
      await tell('a', 'unsigned', unsigned);
      await tell('a', 'last');
      await Promise.all([stored('a', 11), stored('b', 10)]);
      await waitFor('the parked messages', () => parked.length >= 4);

      expect(await notesOf(receiver, 'a')).toEqual([...numbered('a'), 'last']);
      expect(await notesOf(receiver, 'b')).toEqual(numbered('b'));
      expect(reasons()).toEqual([
        'deleted: TENANT_UNKNOWN',
        'forged: TENANT_FORBIDDEN',
        'none: TENANT_REQUIRED',
        'unsigned: TENANT_FORBIDDEN',
      ]);
      expect(parked.find(({ error }) => error.code === 'TENANT_UNKNOWN')).toMatchObject({
        pattern: TELL,
        headers: { 'x-tenant-id': 'gone' },
      });
    });

    it('parks an event that was sent to a @MessagePattern handler', async () => {
      await tell('gone', 'deleted', sender, ASK);
      await waitFor('the parked message', () => parked.length > 0);
      expect(reasons()).toEqual(['deleted: TENANT_UNKNOWN']);
    });

    const PASSING = [
      ['suspended', 'TENANT_SUSPENDED'],
      ['unreachable', 'DATA_SOURCE_UNAVAILABLE'],
    ] as const;

    if (!transport.acknowledges) {
      it.each(PASSING)('gives the hook an event whose tenant is %s', async (state, code) => {
        tenants.set('a', state);
        await tell('a', 'held');
        await waitFor('the parked message', () => parked.length > 0);
        expect(reasons()).toEqual([`held: ${code}`]);
      });
      return;
    }

    it.each(PASSING)(
      'keeps an event whose tenant is %s, and serves others',
      async (state, code) => {
        tenants.set('a', state);
        await tell('a', 'held');
        await waitFor('a retry', () =>
          apps().some(({ logs }) => logs.some((line) => line.includes(`tried again: ${code}`))),
        );
        expect(await ask('b', 'meanwhile')).toMatchObject({ tenant: 'b' });
        tenants.set('a', 'active');
        await stored('a', 1);
        expect(await notesOf(receiver, 'a')).toEqual(['held']);
        expect(parked).toEqual([]);
      },
    );

    it('keeps an event that the hook failed to park', async () => {
      hookFailures = 1;
      await tell('gone', 'deleted');
      await waitFor('the second try', () => parked.length > 0);
      expect(reasons()).toEqual(['deleted: TENANT_UNKNOWN']);
    });
  });
}
