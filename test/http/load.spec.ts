import { Agent, type IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import { Controller, Get, Post, Req, Sse, UploadedFile, UseInterceptors } from '@nestjs/common';
import { FileInterceptor } from '@nestjs/platform-express';
import type { NestFastifyApplication } from '@nestjs/platform-fastify';
import { FileInterceptor as FastifyFileInterceptor } from '@nestjs/platform-fastify/multipart';
import { fromHeader, TenantDataSources, TenantScoped } from 'nestjs-typeorm-tenancy';
import { concat, defer, NEVER } from 'rxjs';
import { DataSource } from 'typeorm';
import { boot, sandbox, type TestApp } from '../support/app';
import { describeWith, sharedCluster } from '../support/servers';
import { get, member, Memo, outcomeOf, owners, PLATFORMS, seed } from './fixtures';

let secondEvent: Promise<void>;

@Controller()
@TenantScoped()
class MemosController {
  constructor(private readonly db: DataSource) {}

  @Get() read() {
    return owners(this.db);
  }

  @Post('stream')
  async stream(@Req() request: IncomingMessage & { raw?: IncomingMessage }) {
    const { length } = await text(request.raw ?? request);
    return `${await owners(this.db)} ${length}`;
  }

  @Sse('events') events() {
    const event = async (after?: Promise<void>) => {
      await after;
      return { data: await owners(this.db) };
    };
    return concat(
      defer(event),
      defer(() => event(secondEvent)),
      NEVER,
    );
  }
}

function formController(platform: (typeof PLATFORMS)[number]) {
  @Controller()
  class FormController {
    constructor(private readonly db: DataSource) {}

    @Post('form')
    @UseInterceptors((platform === 'express' ? FileInterceptor : FastifyFileInterceptor)('file'))
    async form(@UploadedFile() file: { size: number }) {
      return `${await owners(this.db)} ${file.size}`;
    }
  }
  return FormController;
}

describeWith('postgres', 'a busy server', () => {
  describe.each(PLATFORMS)('on %s', (listen) => {
    let test: TestApp;
    let ids: string[];

    beforeAll(async () => {
      const box = await sandbox(sharedCluster('postgres'));
      ids = Array.from({ length: 20 }, (_, index) => box.id(`t${index}`));
      test = await boot(
        {
          resolvers: [fromHeader()],
          authorize: 'none',
          tenants: ids.map((id) => ({ id })),
          dataSources: {
            default: box.source({ isolation: 'database', entities: [Memo], poolSize: 2 }),
          },
        },
        {
          listen,
          controllers: [MemosController, formController(listen)],
          configure: (app) => {
            if (listen !== 'fastify') return;
            const fastify = (app as NestFastifyApplication).getHttpAdapter().getInstance();
            fastify.addContentTypeParser('application/octet-stream', (_, __, done) => done(null));
          },
        },
      );
      await seed(test, ids);
    }, 300_000);

    afterAll(() => test?.close());

    it("answers 10,000 interleaved requests for 20 tenants, each with the caller's own rows", async () => {
      const agent = new Agent({ keepAlive: true, maxSockets: 50 });
      const asked = Array.from({ length: 10_000 }, (_, index) => ids[(index * 7) % 20] as string);
      const answers: string[] = [];
      const queue = asked.entries();
      const client = async () => {
        for (const [index, id] of queue) {
          answers[index] = (await get(test.url, member(id), agent)).outcome;
        }
      };
      await Promise.all(Array.from({ length: 50 }, client));
      agent.destroy();
      expect(answers).toEqual(asked);
    }, 300_000);

    it('keeps the tenant through parallel uploads', async () => {
      const file = new Blob(['x'.repeat(500_000)], { type: 'application/octet-stream' });
      const form = new FormData();
      form.set('file', file);
      const uploads = Object.entries({ stream: file, form });
      for (const [path, body] of uploads) {
        const upload = async (id: string) =>
          (
            await fetch(`${test.url}/${path}`, { method: 'POST', headers: member(id), body })
          ).text();
        expect(await Promise.all(ids.map(upload))).toEqual(ids.map((id) => `${id} 500000`));
      }
    });

    it('holds no connection for open event streams, and keeps each with its tenant', async () => {
      const [a, b] = ids as [string, string];
      let release = () => {};
      secondEvent = new Promise((resolve) => (release = resolve));
      const open = async (id: string) => {
        const { body } = await fetch(`${test.url}/events`, { headers: member(id) });
        return body!.pipeThrough(new TextDecoderStream()).getReader();
      };
      const asked = [a, a, a, a, a, b];
      const streams = await Promise.all(asked.map(open));
      const nextEvent = async (stream: (typeof streams)[number]) => {
        for (let received = ''; ;) {
          const { value, done } = await stream.read();
          const data = /data: (.*)\n/.exec((received += value))?.[1];
          if (data ?? done) return data;
        }
      };
      expect(await Promise.all(streams.map(nextEvent))).toEqual(asked);
      const { pools } = test.app.get(TenantDataSources).stats();
      expect(pools.length).toBeGreaterThan(0);
      expect(pools.filter(({ open, idle }) => open !== idle)).toEqual([]);
      expect(await outcomeOf(test.url, member(a))).toBe(a);
      release();
      expect(await Promise.all(streams.map(nextEvent))).toEqual(asked);
      await Promise.all(streams.map((stream) => stream.cancel()));
    });

    it('refuses an event stream with a status, before it opens', async () => {
      const answer = await get(`${test.url}/events`, member('nobody'));
      expect(answer).toMatchObject({ status: 404, outcome: 'TENANT_UNKNOWN' });
    });
  });
});
