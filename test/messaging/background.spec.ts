import { EventEmitter } from 'node:events';
import { Injectable } from '@nestjs/common';
import { EventEmitter2, EventEmitterModule, OnEvent } from '@nestjs/event-emitter';
import { Cron, ScheduleModule, SchedulerRegistry } from '@nestjs/schedule';
import { InjectRepository, TypeOrmModule } from '@nestjs/typeorm';
import { ForEachTenant, TenantContext, TenantScoped } from 'nestjs-typeorm-tenancy';
import { Repository } from 'typeorm';
import { boot, codeOf, type TestApp } from '../support/app';
import { describeWith, waitFor } from '../support/servers';
import { clearNotes, Note, notesOf, notesOptions, numbered, Tenants } from './fixtures';

describeWith('postgres', 'background work', () => {
  const tenants = new Tenants();
  const visits: string[] = [];
  const load = { now: 0, most: 0 };
  let instances = 0;
  let test: TestApp;

  @Injectable()
  class Chores {
    constructor(
      @InjectRepository(Note) private readonly notes: Repository<Note>,
      private readonly tenant: TenantContext,
    ) {
      instances++;
    }

    @Cron('* * * * * *', { name: 'cron outside', disabled: true, waitForCompletion: true })
    @ForEachTenant({ concurrency: 2 })
    outside() {
      return this.visit();
    }

    @ForEachTenant({ concurrency: 2 })
    @Cron('* * * * * *', { name: 'cron inside', disabled: true, waitForCompletion: true })
    inside() {
      return this.visit();
    }

    async visit() {
      const { id } = this.tenant.require();
      visits.push(id);
      if (id === 'faulty') throw new Error('This one fails');
      load.most = Math.max(load.most, ++load.now);
      await waitFor('a second tenant to run', () => load.most > 1);
      await this.notes.insert({ text: id });
      load.now--;
    }

    @OnEvent('now', { suppressErrors: false })
    @TenantScoped()
    async now(text: string) {
      await this.notes.insert({ text });
    }

    @OnEvent('later', { async: true })
    async later(text: string) {
      await this.notes.insert({ text });
    }
  }

  beforeAll(async () => {
    const active = [...tenants.records.keys(), 'c'];
    tenants.records.clear();
    for (const id of ['faulty', ...active, 'paused']) tenants.set(id, 'active');
    test = await boot(await notesOptions(tenants), {
      imports: [
        TypeOrmModule.forFeature([Note]),
        ScheduleModule.forRoot(),
        EventEmitterModule.forRoot(),
      ],
      providers: [Chores],
    });
    tenants.set('paused', 'suspended');
  });

  afterAll(() => test?.close());

  beforeEach(() => clearNotes(test));

  it.each(['cron outside', 'cron inside'])(
    'runs a cron for each active tenant, two at a time, though one throws (%s)',
    async (name) => {
      visits.length = test.logs.length = load.most = 0;
      const job = test.app.get(SchedulerRegistry).getCronJob(name);
      job.start();
      await waitFor('a whole run', () => test.logs.some((line) => line.includes('1 of 4 tenants')));
      await job.stop();

      expect(new Set(visits)).toEqual(new Set(['faulty', 'a', 'b', 'c']));
      for (const id of ['a', 'b']) expect(new Set(await notesOf(test, id))).toEqual(new Set([id]));
      expect({ instances, most: load.most }).toEqual({ instances: 1, most: 2 });
    },
  );

  it.each(['now', 'later'])('runs a listener as the tenant that emitted (%s)', async (event) => {
    const events = test.app.get(EventEmitter2);
    const emit = (id: string, n: string) => test.as(id, () => events.emit(event, id + n));
    await Promise.all(numbered('').flatMap((n) => [emit('a', n), emit('b', n)]));
    for (const id of ['a', 'b']) {
      await waitFor(`${id}'s notes`, async () => (await notesOf(test, id)).length >= 10);
      expect(await notesOf(test, id)).toEqual(numbered(id));
    }
  });

  it('refuses a listener that needs a tenant when the emitter has none', async () => {
    const events = test.app.get(EventEmitter2);
    expect(await codeOf(() => events.emitAsync('now', 'x'))).toBe('TENANT_REQUIRED');
  });

  it('keeps a bound callback with its tenant, where an unbound one takes that of its caller', async () => {
    const tenant = test.app.get(TenantContext);
    const emitter = new EventEmitter();
    const writes: Promise<unknown>[] = [];
    const write = (text: string) => () => writes.push(test.db.manager.insert(Note, { text }));
    await test.as('a', () => {
      emitter.on('ready', tenant.bind(write('bound')));
      emitter.on('ready', write('unbound'));
    });
    await test.as('b', () => emitter.emit('ready'));
    await Promise.all(writes);
    expect([await notesOf(test, 'a'), await notesOf(test, 'b')]).toEqual([['bound'], ['unbound']]);
  });
});
