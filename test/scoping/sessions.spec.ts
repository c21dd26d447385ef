import fastifyCookie from '@fastify/cookie';
import fastifySession from '@fastify/session';
import {
  type CanActivate,
  Controller,
  type ExecutionContext,
  Get,
  Inject,
  Injectable,
  type MiddlewareConsumer,
  Module,
  Query,
  Req,
  UseGuards,
} from '@nestjs/common';
import type { NestFastifyApplication } from '@nestjs/platform-fastify';
import { SubscribeMessage, WebSocketGateway, WebSocketServer } from '@nestjs/websockets';
import expressSession from 'express-session';
import type { FastifyInstance } from 'fastify';
import {
  fromHeader,
  SharedEntity,
  type TenancyOptions,
  TenantScoped,
} from 'nestjs-typeorm-tenancy';
import type { Server, Socket } from 'socket.io';
import { io } from 'socket.io-client';
import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';
import { boot, sandbox, type TestApp } from '../support/app';
import { describeWith, sharedCluster, waitFor } from '../support/servers';

/* eslint-disable @typescript-eslint/no-explicit-any, @typescript-eslint/no-require-imports */
const cookieSession = require('cookie-session');
const { Passport } = require('passport');

@Entity()
class Member {
  @PrimaryColumn() id: number;
  @Column() name: string;
}

@Entity()
@SharedEntity()
class Account {
  @PrimaryColumn() id: number;
  @Column() name: string;
  @Column('simple-array') tenantIds: string[];
}

/** How an app signs a user in: what the session stores, and the user that this gives. */
interface Scheme {
  store: (db: DataSource) => unknown;
  load?: (db: DataSource, stored: any) => unknown;
  authorize?: TenancyOptions<any>['authorize'];
  /** Runs after the session's own. */
  middleware?: (request: any, response: any, next: () => void) => unknown;
  /** The guard reloads the session first. */
  reloads?: true;
}

const member = (db: DataSource, id = 1) => db.manager.findOneByOrFail(Member, { id });
const account = (db: DataSource, id = 1) => db.manager.findOneByOrFail(Account, { id });
const isMember: Scheme['authorize'] = ({ id }, { user }) => user?.tenantIds.includes(id);
const hasUser: Scheme['authorize'] = (_, { user }) => Boolean(user);

class Profile {
  constructor(
    readonly name: string,
    readonly tenantIds: unknown[],
  ) {}
}

const PER_TENANT: Record<string, Scheme> = {
  'an id': { store: () => 1, load: member },
  'an id that raw SQL loads': {
    store: () => 1,
    load: async (db, id) => (await db.query('SELECT name FROM member WHERE id = $1', [id]))[0],
  },
  'an id that leads to a shared row': {
    store: () => 1,
    load: async (db, id) => account(db, (await member(db, id)).id),
    authorize: isMember,
  },
  'a whole user': { store: async (db) => ({ ...(await member(db)) }), load: (_, user) => user },
  'a user from elsewhere': { store: () => ({ name: 'user of a' }), load: (_, user) => user },
  'an id that only the handler reads': { store: () => 1, authorize: 'none' },
};

const CENTRAL: Record<string, Scheme> = {
  'an id': { store: () => 1, load: account, authorize: isMember },
  "an id, though the log-in uses the tenant's data": {
    store: async (db) => (await member(db)).id,
    load: account,
    authorize: isMember,
  },
  'a whole user': {
    store: async (db) => ({ ...(await account(db)) }),
    load: (_, user) => user,
    authorize: isMember,
  },
};

let scheme: Scheme;

@Injectable()
class SignedIn implements CanActivate {
  constructor(@Inject(DataSource) private readonly db: DataSource) {}

  async canActivate(context: ExecutionContext) {
    const holder = context.getArgByIndex(0);
    if (holder.logIn || !scheme.load) return !scheme.load || Boolean(holder.user);
    const request = holder.nsp ? holder.request : holder;
    if (scheme.reloads) await new Promise((done) => request.session.reload(done));
    const { stored } = request.session;
    if (!stored) return false;
    holder.user = await scheme.load(this.db, stored);
    // As a later guard does that adds to the user.
    holder.user = { ...holder.user };
    return true;
  }
}

@Controller()
class Routes {
  constructor(private readonly db: DataSource) {}

  @Get('login') @TenantScoped({ authorize: false }) async logIn(@Req() request: any) {
    const stored = await scheme.store(this.db);
    if (request.logIn) await new Promise((done) => request.logIn(stored, done));
    else request.session.stored = stored;
  }
  @Get('afresh') @TenantScoped({ authorize: false }) afresh(@Req() { session }: any) {
    delete session.stored;
    session.stored = 1;
  }
  @Get('current') current(@Req() { currentUser }: any) {
    return currentUser?.name ?? 'no one';
  }
  @Get('logout') @TenantScoped({ authorize: false }) logOut(@Req() request: any) {
    delete request.session.stored;
  }
  @Get('visit') @TenantScoped({ optional: true, authorize: false }) visit(
    @Req() { session }: any,
    @Query('touch') touch?: string,
  ) {
    if (touch && typeof session.stored === 'object') session.stored.seen = Date.now();
    return String((session.visits = (session.visits ?? 0) + 1));
  }
  @Get('me') @UseGuards(SignedIn) async me(@Req() { user, session }: any) {
    return (user ?? (session.stored && (await member(this.db, session.stored))))?.name ?? 'no one';
  }
}

@WebSocketGateway()
class Gateway {
  @WebSocketServer() server: Server;

  @SubscribeMessage('me') @UseGuards(SignedIn) me({ user }: Socket & { user: Member }) {
    return user.name;
  }
}

@WebSocketGateway({ namespace: 'second' })
class SecondGateway {
  @SubscribeMessage('me') @UseGuards(SignedIn) me({ user }: Socket & { user: Member }) {
    return user.name;
  }
}

const STACKS = [
  'express-session',
  '@fastify/session',
  'cookie-session',
  'passport',
  '@fastify/secure-session',
] as const;
const secret = 'a secret that is at least 32 characters long';

/** Holds a session as @fastify/secure-session does, but with no encryption. */
function secureSessions(fastify: FastifyInstance) {
  const values = Symbol('object');
  fastify.decorate('decodeSecureSession', JSON.parse);
  fastify.addHook('onRequest', (request: any, _, done) => {
    const text = decodeURIComponent(request.headers.cookie.slice('session='.length));
    request.session = new Proxy<any>(
      { [values]: JSON.parse(text || '{}'), changed: false },
      {
        get: (own, key) => own[key] ?? own[values][key],
        set: (own, key, value) => (
          (own.changed = true),
          key in own || Reflect.set(own[values], key, value)
        ),
        deleteProperty: (own, key) => (
          (own.changed = true),
          Reflect.deleteProperty(own[values], key)
        ),
      },
    );
    done();
  });
  fastify.addHook('onSend', ({ session }: any, reply, _, done) => {
    if (session.changed)
      reply.header('set-cookie', `session=${encodeURIComponent(JSON.stringify(session[values]))}`);
    done();
  });
}

describeWith('postgres', 'a session', () => {
  let test: TestApp;
  let source: object;
  let store: expressSession.MemoryStore;
  let jar: Map<string, string>;

  async function start(stack: string, given: Scheme, more: TenancyOptions = {}) {
    [scheme, jar, store] = [given, new Map(), new expressSession.MemoryStore()];
    const sessions = expressSession({ secret, store, resave: false, saveUninitialized: false });
    const passport = new Passport();
    passport.serializeUser((stored: unknown, done: any) => done(null, stored));
    passport.deserializeUser((stored: unknown, done: any) => {
      void Promise.resolve(scheme.load?.(test.db, stored) ?? false).then(
        (user) => done(null, user),
        done,
      );
    });
    @Module({})
    class Middleware {
      configure(consumer: MiddlewareConsumer) {
        if (stack === 'passport')
          consumer.apply(sessions, passport.initialize(), passport.session()).forRoutes('*all');
        if (scheme.middleware) consumer.apply(scheme.middleware).forRoutes('*all');
      }
    }
    test = await boot(
      {
        tenants: [{ id: 'a' }, { id: 'b' }, { id: 'c' }],
        resolvers: [fromHeader()],
        authorize: scheme.authorize ?? hasUser,
        dataSources: { default: source },
        ...more,
      },
      {
        listen: stack.startsWith('@fastify') ? 'fastify' : 'express',
        imports: [Middleware],
        controllers: [Routes],
        providers: [Gateway, SecondGateway],
        async configure(app) {
          if (stack === 'express-session') app.use(sessions);
          if (stack === 'early passport')
            app.use(sessions, passport.initialize(), passport.session());
          if (stack === 'cookie-session') app.use(cookieSession({ secret }));
          if (stack === '@fastify/secure-session')
            secureSessions(app.getHttpAdapter().getInstance());
          if (stack !== '@fastify/session') return;
          await (app as NestFastifyApplication).register(fastifyCookie);
          await (app as NestFastifyApplication).register(fastifySession, {
            secret,
            cookie: { secure: false },
          });
        },
      },
    );
    test.app.get(Gateway).server.engine.use(sessions);
  }

  const headersFor = (tenant: string) => ({
    'x-tenant-id': tenant,
    cookie: [...jar.values()].join('; '),
  });

  async function get(path: string, tenant: string) {
    const response = await fetch(`${test.url}/${path}`, { headers: headersFor(tenant) });
    for (const cookie of response.headers.getSetCookie())
      jar.set(cookie.split('=')[0]!, cookie.split(';')[0]!);
    const text = await response.text();
    return response.status === 403 ? 'no one' : text;
  }

  async function overSocket(tenant: string) {
    const socket = io(test.url, {
      extraHeaders: headersFor(tenant),
      transports: ['websocket'],
      forceNew: true,
    });
    const refused = new Promise((resolve) => socket.on('exception', () => resolve('no one')));
    return Promise.race([socket.emitWithAck('me').catch(() => undefined), refused]).finally(() =>
      socket.close(),
    );
  }

  beforeAll(async () => {
    const box = await sandbox(sharedCluster('postgres'));
    source = box.source({ isolation: 'schema', entities: [Member, Account] });
    await start('express-session', PER_TENANT['an id']!);
    for (const id of ['a', 'b', 'c'])
      await test.as(id, () => test.db.manager.insert(Member, { id: 1, name: `user of ${id}` }));
    await test.as('a', () =>
      test.db.manager.insert(Account, { id: 1, name: 'central', tenantIds: ['a', 'b'] }),
    );
    await test.close();
  });
  afterEach(() => test.close());

  describe.each(STACKS)('of %s', (stack) => {
    const schemes = Object.entries(PER_TENANT).filter(
      ([, { load }]) => load ?? stack !== 'passport',
    );

    it.each(schemes)('that holds %s signs in no one under another tenant', async (_, given) => {
      await start(stack, given);
      await get('login', 'a');
      const own = await get('me', 'a');
      expect(own).toMatch(/^(user of a|central)$/);
      for (const tenant of ['', 'unknown', 'b']) await get('visit?touch=1', tenant);
      expect([await get('me', 'b'), await get('me', 'b'), await get('me', 'a')]).toEqual([
        'no one',
        'no one',
        own,
      ]);
    });

    it('lets its browser log in to another tenant', async () => {
      await start(stack, PER_TENANT['an id']!);
      await get('login', 'a');
      await get('login', 'b');
      expect([await get('me', 'b'), await get('me', 'a')]).toEqual(['user of b', 'no one']);
    });

    it.each(Object.entries(CENTRAL))(
      'that holds %s of a central account works in its tenants',
      async (_, given) => {
        await start(stack, given);
        await get('login', 'a');
        const seen = [];
        for (const tenant of ['b', 'c', 'a', 'b']) {
          await get('visit', tenant);
          seen.push(await get('me', tenant));
        }
        expect(seen).toEqual(['central', 'no one', 'central', 'central']);
        if (stack === 'passport') return;
        await get('logout', 'b');
        expect(await get('me', 'a')).toBe('no one');
      },
    );
  });

  it('lets a log-in clear it first', async () => {
    await start('express-session', PER_TENANT['an id']!);
    await get('login', 'a');
    await get('afresh', 'b');
    expect([await get('me', 'b'), await get('me', 'a')]).toEqual(['user of b', 'no one']);
  });

  it("is marked each time that Passport's log-in stores it", async () => {
    await start('passport', PER_TENANT['an id']!);
    const stored: string[][] = [];
    const set = store.set.bind(store);
    store.set = (id, session, done) => (stored.push(Object.keys(session)), set(id, session, done));
    await get('login', 'a');
    expect(stored[0]).toEqual(['cookie', 'passport', 'tenancy']);
  });

  it('signs in no one through middleware that keeps its user under another name', async () => {
    const middleware: Scheme['middleware'] = async (request, _, next) => {
      if (request.session.stored) request.currentUser = await member(test.db);
      next();
    };
    await start('express-session', { store: () => 1, authorize: 'none', middleware });
    await get('login', 'a');
    expect([await get('current', 'b'), await get('current', 'a')]).toEqual(['no one', 'user of a']);
    await get('login', 'b');
    expect(await get('current', 'b')).toBe('user of b');
  });

  it.each([
    [PER_TENANT['an id']!, 'no one'],
    [CENTRAL['an id']!, 'central'],
  ])('is checked after reload() (%#)', async (given, expected) => {
    const seen = [];
    for (const stack of ['@fastify/session', 'express-session']) {
      await start(stack, { ...given, reloads: true });
      await get('login', 'a');
      if (stack === 'express-session') seen.push(await overSocket('b'));
      seen.push(await get('me', 'b'));
      if (stack !== 'express-session') await test.close();
    }
    expect(seen).toEqual([expected, expected, expected]);
  });

  it.each([
    [PER_TENANT['a whole user']!, 'no one'],
    [CENTRAL['a whole user']!, 'central'],
  ])('is checked if Passport runs before there is a tenant (%#)', async (given, expected) => {
    await start('early passport', given);
    await get('login', 'a');
    expect([await get('me', 'b'), await get('me', 'a')]).toEqual([
      expected,
      expect.stringMatching(/of a|central/),
    ]);
  });

  it("takes no copy of a tenant's user for a central one, if Passport runs that early", async () => {
    let named = 'a';
    const load: Scheme['load'] = (db, id) =>
      test.as(named, async () => new Profile((await member(db, id)).name, [named]));
    const store: Scheme['store'] = async (db) => (await member(db)).id;
    await start('early passport', { store, load, authorize: isMember });
    await get('login', 'a');
    expect(await get('me', 'a')).toBe('user of a');
    named = 'b';
    expect(await get('me', 'b')).toBe('no one');
  });

  it('keeps a central entity signed in, if Passport runs that early', async () => {
    const load = () => Object.assign(new Account(), { name: 'central', tenantIds: ['a', 'b'] });
    const store: Scheme['store'] = async (db) => (await member(db)).id;
    await start('early passport', { store, load, authorize: isMember });
    await get('login', 'a');
    expect(await get('me', 'b')).toBe('central');
  });

  it.each([
    [PER_TENANT['an id']!, 'user of a', 'no one'],
    [PER_TENANT['a whole user']!, 'user of a', 'no one'],
    [CENTRAL['an id']!, 'central', 'central'],
  ])('is checked on a socket (%#)', async (given, ...expected) => {
    await start('express-session', given);
    await get('login', 'a');
    expect([await overSocket('a'), await overSocket('b')]).toEqual(expected);
  });

  it.each([
    [PER_TENANT['an id']!, 'no one'],
    [CENTRAL['an id']!, 'central'],
  ])('is checked in each namespace of one connection (%#)', async (given, expected) => {
    await start('express-session', given);
    await get('login', 'a');
    const first = io(test.url, { extraHeaders: headersFor('b'), forceNew: true });
    const sockets = [first, first.io.socket('/second').connect()];
    await waitFor('both', () => sockets.every(({ connected }) => connected));
    const seen = [];
    for (const socket of [...sockets, first])
      seen.push(
        await new Promise((done) =>
          socket.once('exception', () => done('no one')).emit('me', done),
        ),
      );
    for (const socket of sockets) socket.close();
    expect(seen).toEqual([expected, expected, expected]);
  });

  it.each([
    [PER_TENANT['an id']!, 'no one'],
    [CENTRAL['an id']!, 'central'],
  ])('that has no marks signs in only a central account (%#)', async (given, expected) => {
    await start('express-session', given);
    await get('login', 'a');
    const { sessions } = store as unknown as { sessions: Record<string, string> };
    for (const [id, text] of Object.entries(sessions))
      sessions[id] = JSON.stringify({ ...JSON.parse(text), tenancy: undefined });
    await get('visit', '');
    expect([await get('me', 'b'), await get('me', 'a')]).toEqual([expected, expected]);
  });

  it('is valid under every tenant with sharedAccounts', async () => {
    await start('express-session', PER_TENANT['an id']!, { sharedAccounts: true });
    await get('login', 'a');
    expect(await get('me', 'b')).toBe('user of b');
  });
});
