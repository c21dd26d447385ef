import {
  type CanActivate,
  Catch,
  Controller,
  type ExecutionContext,
  Injectable,
  Module,
  type ModuleMetadata,
  type NestInterceptor,
  UseFilters,
  UseGuards,
} from '@nestjs/common';
import { APP_INTERCEPTOR, NestFactory } from '@nestjs/core';
import {
  Client,
  type ClientOptions,
  ClientProxy,
  ClientProxyFactory,
  EventPattern,
  MessagePattern,
} from '@nestjs/microservices';
import { ClsGuard, ClsModule } from 'nestjs-cls';
import {
  TenancyModule,
  type TenancyOptions,
  TenantContext,
  TenantScoped,
} from 'nestjs-typeorm-tenancy';
import { TenancyMicroservicesModule, TenantClients } from 'nestjs-typeorm-tenancy/microservices';
import { lastValueFrom, of } from 'rxjs';
import { boot } from '../support/app';
import { waitFor } from '../support/servers';
import { KEY, senderOptions } from './fixtures';
import {
  bootReceiver,
  bootSender,
  clientOptions,
  codeFrom,
  type Sender,
  serverOptions,
} from './services';
import { type Link, TCP } from './transports';

const heard: unknown[] = [];

@Injectable()
class SignIn implements CanActivate {
  canActivate(context: ExecutionContext) {
    context.switchToRpc().getContext<{ user?: unknown }>().user = { tenantIds: ['a'] };
    return true;
  }
}

@Catch()
class Swallow {
  catch = () => of('swallowed');
}

@Controller()
class Who {
  constructor(private readonly tenant: TenantContext) {}

  @TenantScoped()
  @MessagePattern({ role: 'who', cmd: 'ask' })
  who() {
    return this.tenant.get()?.id;
  }

  @MessagePattern('anyone')
  anyone() {
    return this.tenant.get()?.id ?? 'nobody';
  }

  @MessagePattern('guarded')
  @UseGuards(SignIn)
  guarded() {
    return this.who();
  }

  @EventPattern<string>('event')
  @UseGuards(SignIn)
  first() {
    heard.push(`first ${this.who()}`);
  }

  @EventPattern<string>('event')
  @UseFilters(Swallow)
  second() {
    heard.push(`second ${this.who()}`);
  }
}

describe('microservices', () => {
  const WHO = { role: 'who', cmd: 'ask' };
  const signed: TenancyOptions = senderOptions(KEY);
  const byUser: TenancyOptions = {
    ...senderOptions(),
    authorize: ({ id }, { user }) => user?.tenantIds.includes(id),
  };
  let link: Link;
  let open: { close(): unknown }[];

  const keep = async <T extends { close(): unknown }>(app: Promise<T>) => {
    open.unshift(await app);
    return app;
  };
  const ask = ({ as, client }: Sender, id: string, pattern: unknown = WHO, data = {}) =>
    as(id, () => lastValueFrom(client.send(pattern, data)));

  async function bootPure(options: TenancyOptions, metadata: ModuleMetadata) {
    const imports = [TenancyModule.forRoot(options), ...(metadata.imports ?? [])];
    @Module({ controllers: [Who], ...metadata, imports })
    class Service {}
    const settings = { ...serverOptions(link), logger: false as const };
    await (await keep(NestFactory.createMicroservice<object>(Service, settings))).listen();
  }

  beforeEach(async () => {
    link = await TCP.open();
    open = [];
    heard.length = 0;
  });

  afterEach(async () => {
    for (const app of open) await app.close();
  });

  it('gives a pure microservice the tenant, and none to a handler that needs none', async () => {
    await bootPure(signed, { imports: [TenancyMicroservicesModule.forRoot()] });
    const sender = await keep(bootSender(link, KEY));
    expect(await Promise.all([ask(sender, 'a'), ask(sender, 'b')])).toEqual(['a', 'b']);
    expect(await lastValueFrom(sender.client.send('anyone', {}))).toBe('nobody');
    expect(await codeFrom(lastValueFrom(sender.client.send(WHO, {})))).toBe('TENANT_REQUIRED');
  });

  it('gives a handler no tenant where the receiver lacks the module', async () => {
    await bootPure(signed, {});
    const sender = await keep(bootSender(link, KEY));
    expect(await ask(sender, 'a', 'anyone')).toBe('nobody');
    expect(await codeFrom(ask(sender, 'a'))).toBe('TENANT_REQUIRED');
  });

  it('authorizes the user that a guard set, never one from the payload', async () => {
    await keep(bootReceiver(link, byUser, Who));
    const sender = await keep(bootSender(link));
    expect(await ask(sender, 'a', 'guarded')).toBe('a');
    const claim = { user: { tenantIds: ['b'] } };
    expect(await codeFrom(ask(sender, 'b', 'guarded', claim))).toBe('TENANT_FORBIDDEN');
    expect(await codeFrom(ask(sender, 'b', WHO, claim))).toBe('TENANT_FORBIDDEN');
  });

  it.each(['inheritAppConfig', 'deferInitialization'])(
    'authorizes once, before a global interceptor can answer, with %s',
    async (option) => {
      const cache: NestInterceptor = { intercept: () => of('cached') };
      const authorize = jest.fn(({ id }: { id: string }) => id === 'a');
      const receiver = boot(
        { ...senderOptions(), authorize },
        {
          imports: [TenancyMicroservicesModule.forRoot()],
          controllers: [Who],
          providers: [{ provide: APP_INTERCEPTOR, useValue: cache }],
          configure(app) {
            const service = app.connectMicroservice(serverOptions(link), { [option]: true });
            if (option === 'deferInitialization') service.useGlobalInterceptors(cache);
            return app.startAllMicroservices();
          },
        },
      );
      await keep(receiver);
      const sender = await keep(bootSender(link));
      expect(await ask(sender, 'a')).toBe('cached');
      expect(authorize).toHaveBeenCalledTimes(1);
      expect(await codeFrom(ask(sender, 'b'))).toBe('TENANT_FORBIDDEN');
    },
  );

  it("keeps the tenant behind the app's own ClsGuard", async () => {
    @Controller()
    @UseGuards(ClsGuard, Probe(heard))
    class Guarded extends Who {}
    const imports = [ClsModule.forRoot({ global: true }), TenancyMicroservicesModule.forRoot()];
    await bootPure(signed, { imports, controllers: [Guarded] });
    expect(await ask(await keep(bootSender(link, KEY)), 'a')).toBe('a');
    expect(heard).toEqual(['a']);
  });

  it('runs every handler of an event as its tenant, and parks it once, past a catch-all filter', async () => {
    const parked: string[] = [];
    await keep(
      bootReceiver(link, signed, Who, { onParked: ({ error }) => parked.push(error.code) }),
    );
    const { as, client } = await keep(bootSender(link, KEY));
    await lastValueFrom(client.emit('event', {}));
    await as('b', () => lastValueFrom(client.emit('event', {})));
    await waitFor('both events', () => heard.length >= 2 && parked.length >= 1);
    expect([heard.sort(), parked]).toEqual([['first b', 'second b'], ['TENANT_REQUIRED']]);
  });

  it('refuses a signature that has expired or was made for another pattern', async () => {
    await keep(bootReceiver(link, signed, Who));
    const sender = await keep(bootSender(link, KEY, { signatureTtlMs: 2_000 }));
    const plain = ClientProxyFactory.create(clientOptions(link) as ClientOptions);
    open.unshift(plain);
    let sent: { metadata?: Record<string, string> } = {};
    sender.client.setOnDispatchHook((packet) => void (sent = packet));
    await codeFrom(ask(sender, 'a', 'anyone'));
    plain.setOnDispatchHook((packet) => void (packet.metadata = sent.metadata));

    await expect(lastValueFrom(plain.send(WHO, {}))).rejects.toMatchObject({
      message: expect.stringContaining('does not hold for the audience'),
    });
    await waitFor('the signature to expire', () =>
      lastValueFrom(plain.send('anyone', {})).then(
        () => false,
        ({ message }: Error) => message.includes('expired'),
      ),
    );
  });

  it('sends the tenant through a @Client() and through a client made later', async () => {
    await keep(bootReceiver(link, signed, Who));
    const options = clientOptions(link) as ClientOptions;
    @Injectable()
    class Holder {
      @Client(options) client!: ClientProxy;
    }
    const imports = [TenancyMicroservicesModule.forRoot()];
    const app = await keep(boot(signed, { imports, providers: [Holder] }));
    const late = app.app.get(TenantClients).attach(ClientProxyFactory.create(options));
    open.unshift(late);
    expect(await ask({ ...app, client: app.app.get(Holder).client }, 'a')).toBe('a');
    expect(await ask({ ...app, client: late }, 'b')).toBe('b');
  });

  it.each([{ retryDelayMs: 0 }, { signatureTtlMs: '1d' }, { onParked: true }, { onPark: 1 }])(
    'names the option that is wrong in %j',
    (options) => {
      expect(() => TenancyMicroservicesModule.forRoot(options as never)).toThrow(
        new RegExp(`^OPTIONS_INVALID: .*${Object.keys(options).join()}`),
      );
    },
  );
});

/** A guard that notes the tenant that it sees. */
function Probe(seen: unknown[]) {
  @Injectable()
  class TenantProbe implements CanActivate {
    constructor(private readonly tenant: TenantContext) {}
    canActivate = () => seen.push(this.tenant.get()?.id) > 0;
  }
  return TenantProbe;
}
