// The outbox's module. It builds the parts, and starts and stops the relays with the app.

import { type DynamicModule, Inject, Logger, Module, type Provider } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { outsideContext } from '../../context/context';
import { Runtime } from '../../module/runtime';
import { HandOver } from './hand-over';
import { Inbox } from './inbox';
import { handlersIn } from './on-outbox.decorator';
import { Outbox } from './outbox';
import { OutboxDatabases } from './outbox-databases';
import { OutboxOperations } from './outbox-operations';
import { type OutboxSettings, settingsOf, type TenancyOutboxOptions } from './outbox-options';
import { ProvisioningHooks } from './provisioning-hooks';
import { Recipients } from './recipients';
import { Relays } from './relays';
import { Writer } from './writer';

const PARTS = Symbol('TenancyOutboxParts');

function build(runtime: Runtime, settings: OutboxSettings) {
  const databases = new OutboxDatabases(runtime, settings);
  const handOver = new HandOver(runtime, databases, settings.handlerTimeoutMs);
  const recipients = new Recipients(runtime, databases, handOver);
  const relays = new Relays(runtime, databases, handOver, recipients, settings);
  const writer = new Writer(runtime, databases);
  const hooks = new ProvisioningHooks(databases, handOver);
  runtime.provisioner.placementSetup.outbox = hooks;
  return {
    runtime,
    settings,
    handOver,
    relays,
    hooks,
    outbox: new Outbox(writer, relays),
    inbox: new Inbox(writer, handOver),
    operations: new OutboxOperations(runtime, databases, relays, recipients),
  };
}

type Parts = ReturnType<typeof build>;

/** Stores messages in the transaction of a tenant's data, and delivers them as that tenant. */
@Module({})
export class TenancyOutboxModule {
  /**
   * Import it once, beside `TenancyModule.forRoot()`. It is global.
   *
   * @example
   * ```ts
   * @Module({ imports: [tenancy, TenancyOutboxModule.forRoot()] })
   * export class AppModule {}
   * ```
   */
  static forRoot(options: TenancyOutboxOptions = {}): DynamicModule {
    const settings = settingsOf(options);
    const part = (
      provide: abstract new (...args: never[]) => object,
      name: keyof Parts,
    ): Provider => ({
      provide,
      inject: [PARTS],
      useFactory: (parts: Parts) => parts[name],
    });
    return {
      module: TenancyOutboxModule,
      global: true,
      providers: [
        {
          provide: PARTS,
          inject: [Runtime],
          useFactory: (runtime: Runtime) => build(runtime, settings),
        },
        part(Outbox, 'outbox'),
        part(Inbox, 'inbox'),
        part(OutboxOperations, 'operations'),
      ],
      exports: [Outbox, Inbox],
    };
  }

  /** @internal */
  constructor(
    @Inject(PARTS) private readonly parts: Parts,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
  ) {}

  /** @internal */
  async onModuleInit(): Promise<void> {
    const { runtime, settings, operations, hooks } = this.parts;
    const { sources } = operations;
    const logger = new Logger('Tenancy');
    const needs = 'An outbox needs a data source on PostgreSQL, MySQL or MariaDB.';
    for (const name of settings.dataSources?.filter((each) => !sources.includes(each)) ?? []) {
      const why = runtime.sources.has(name) ? needs : 'No data source has that name.';
      logger.warn(`TenancyOutboxModule: dataSources names "${name}", which gets none. ${why}`);
    }
    if (sources.length === 0) logger.warn(`TenancyOutboxModule has no effect. ${needs}`);
    if (!runtime.provisioner.options.manual) await outsideContext(() => hooks.boot());
  }

  /** @internal */
  onApplicationBootstrap(): void {
    this.parts.relays.start(handlersIn(this.modules));
  }

  /** @internal */
  async onModuleDestroy(): Promise<void> {
    const { runtime, relays, handOver } = this.parts;
    handOver.stop();
    await relays.stop(runtime.shutdownTimeoutMs);
  }
}
