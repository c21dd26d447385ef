import { EventEmitter, on, once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { type CanActivate, type ExecutionContext, Injectable, UseGuards } from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import { WsAdapter } from '@nestjs/platform-ws';
import { SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import { ClsModule } from 'nestjs-cls';
import {
  fromHeader,
  fromQuery,
  TenantContext,
  TenantManager,
  TenantScoped,
} from 'nestjs-typeorm-tenancy';
import { defer } from 'rxjs';
import { io } from 'socket.io-client';
import { DataSource } from 'typeorm';
import { WebSocket } from 'ws';
import { boot, sandbox, type TestApp } from '../support/app';
import { describeWith, sharedCluster, waitFor } from '../support/servers';
import { isMember, member, Memo, owners, seed, userOf } from './fixtures';

interface ServerSocket {
  user?: unknown;
  request?: IncomingMessage;
  token?: string;
}

let seen: string[] = [];

@Injectable()
class AuthGuard implements CanActivate {
  constructor(private readonly db: DataSource) {}

  async canActivate(context: ExecutionContext) {
    seen.push(`guard ${await owners(this.db)}`);
    const client = context.switchToWs().getClient<ServerSocket>();
    client.user = userOf(client.token);
    return true;
  }
}

@WebSocketGateway()
class MemosGateway {
  constructor(
    private readonly db: DataSource,
    private readonly context: TenantContext,
  ) {}

  handleConnection(client: ServerSocket, request = client.request) {
    client.token = request?.headers.authorization;
    seen.push(`connected ${this.context.get()?.id}`);
  }

  handleDisconnect() {
    seen.push(`disconnected ${this.context.get()?.id}`);
  }

  @SubscribeMessage('read') @UseGuards(AuthGuard) async read() {
    return { event: 'rows', data: await owners(this.db) };
  }

  @SubscribeMessage('stream') @UseGuards(AuthGuard) stream() {
    return defer(() => this.read());
  }

  @SubscribeMessage('unguarded') unguarded() {
    return { event: 'rows', data: this.context.require().id };
  }
}

@WebSocketGateway()
class SignInGateway {
  constructor(private readonly db: DataSource) {}

  @TenantScoped({ authorize: false })
  async handleConnection(_: ServerSocket, request?: IncomingMessage) {
    seen.push(`signing in ${await owners(this.db)}`);
    return request;
  }
}

const SETUPS: [string, 'express' | 'fastify', string][] = [
  ['socket.io', 'express', 'default options'],
  ['ws', 'express', 'default options'],
  ['socket.io', 'fastify', 'a slow authorize and ClsModule'],
  ['ws', 'fastify', 'a slow authorize and ClsModule'],
  ['socket.io', 'express', 'no global interceptors'],
];

describeWith('postgres', 'a WebSocket gateway', () => {
  describe.each(SETUPS)('on %s and %s, with %s', (library, listen, setup) => {
    let test: TestApp;
    let a: string, b: string, c: string;
    const closers: (() => void)[] = [];

    /** `ask` resolves to the rows, or to the code of the refusal. */
    async function connect(headers: Record<string, string>, query = '') {
      const inbox = new EventEmitter();
      const answers = on(inbox, 'answer');
      const receive = (event: string, data: { code?: string }) =>
        inbox.emit('answer', event === 'exception' ? data.code : data);
      let send: (event: string, data: object) => void;
      let close: () => void;
      if (library === 'ws') {
        const socket = new WebSocket(`${test.url.replace('http', 'ws')}/${query}`, { headers });
        socket.on('message', (text: Buffer) => {
          const { event, data } = JSON.parse(text.toString());
          receive(event, data);
        });
        await once(socket, 'open');
        send = (event, data) => socket.send(JSON.stringify({ event, data }));
        close = () => socket.close();
      } else {
        const socket = io(`${test.url}${query}`, { extraHeaders: headers, forceNew: true });
        socket.onAny(receive);
        send = (event, data) => socket.emit(event, data);
        close = () => socket.close();
      }
      closers.push(close);
      const ask = async (event: string, data = {}) => {
        send(event, data);
        return (await answers.next()).value[0];
      };
      return { ask, close };
    }

    beforeAll(async () => {
      const box = await sandbox(sharedCluster('postgres'));
      [a, b, c] = [box.id('a'), box.id('b'), box.id('c')];
      const isSlow = setup.includes('slow');
      test = await boot(
        {
          resolvers: [fromHeader(), fromQuery('tenant')],
          authorize: (tenant, context) => {
            const { session } = context.executionContext.getArgByIndex(0).request?.headers ?? {};
            const verdict = session === tenant.id || isMember(tenant, context);
            return isSlow
              ? test.as(tenant.id, () => test.db.query('SELECT pg_sleep(0.05)')).then(() => verdict)
              : verdict;
          },
          tenants: [{ id: a }, { id: b }, { id: c }],
          dataSources: { default: box.source({ isolation: 'schema', entities: [Memo] }) },
        },
        {
          listen,
          imports: isSlow ? [ClsModule.forRoot({ interceptor: { mount: true } })] : [],
          providers: [MemosGateway, SignInGateway],
          configure: (app) => {
            if (library === 'ws') app.useWebSocketAdapter(new WsAdapter(app));
            if (setup.includes('no global'))
              app.get(ApplicationConfig).getGlobalInterceptors().pop();
          },
        },
      );
      await seed(test, [a, b, c]);
    });

    beforeEach(() => {
      seen = [];
    });

    afterEach(() => closers.splice(0).forEach((close) => close()));

    afterAll(() => test?.close());

    it("runs guards and handlers as each socket's tenant, from its first message", async () => {
      const talk = async (id: string) => {
        const { ask } = await connect(member(id));
        return [await ask('read'), await ask('stream'), await ask('unguarded')];
      };
      expect(await Promise.all([a, b, a].map(talk))).toEqual([a, b, a].map((id) => [id, id, id]));
      expect(seen).toEqual(expect.arrayContaining([`guard ${a}`, `guard ${b}`]));
    });

    it("takes the tenant from the handshake's query", async () => {
      const { ask } = await connect({ authorization: b }, `?tenant=${b}`);
      expect(await ask('read')).toBe(b);
    });

    it('refuses a forbidden, unknown or missing tenant with its code', async () => {
      expect(await (await connect(member(b, a))).ask('read')).toBe('TENANT_FORBIDDEN');
      expect(await (await connect(member('nobody'))).ask('read')).toBe('TENANT_UNKNOWN');
      expect(await (await connect({})).ask('read')).toBe('TENANT_REQUIRED');
    });

    it("takes neither user nor tenant from a message's payload", async () => {
      const payload = { user: userOf(b), headers: member(b) };
      expect(await (await connect(member(b, a))).ask('unguarded', payload)).toBe(
        'TENANT_FORBIDDEN',
      );
      expect(await (await connect(member(a))).ask('read', payload)).toBe(a);
    });

    it('gives a connection hook the tenant only if authorized, or if it signs users in', async () => {
      const { ask, close } = await connect(member(c));
      expect(await ask('read')).toBe(c);
      close();
      const expected = ['connected undefined', `signing in ${c}`, `disconnected ${c}`];
      await waitFor('the hooks', () => expected.every((step) => seen.includes(step)), 20_000);
      expect(seen).not.toContain(`connected ${c}`);
    });

    if (library === 'socket.io') {
      it('gives handleConnection a tenant that the handshake has authorized', async () => {
        const { ask } = await connect({ 'x-tenant-id': b, session: b });
        expect(await ask('unguarded')).toBe(b);
        expect(seen).toContain(`connected ${b}`);
      });
    }

    it('refuses an open socket while its tenant is suspended', async () => {
      const manager = test.app.get(TenantManager);
      const { ask } = await connect(member(c));
      expect(await ask('read')).toBe(c);
      await manager.suspend(c);
      expect([await ask('read'), await ask('unguarded')]).toEqual(
        Array(2).fill('TENANT_SUSPENDED'),
      );
      await manager.resume(c);
      expect(await ask('read')).toBe(c);
    });
  });
});
