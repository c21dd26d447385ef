import { type DynamicModule, Module, type Type } from '@nestjs/common';
import { ModuleRef, ModulesContainer } from '@nestjs/core';
import { ClientProxy, Server } from '@nestjs/microservices';
import { TenancyError } from '../../errors';
import { TenancyInterceptor } from '../../inbound/tenancy.interceptor';
import { Runtime } from '../../module/runtime';
import { checkDeliveryOptions } from '../../queues/delivery-rules';
import { enhanceHandlers } from './message-enhancer';
import { MessageTransportAdapter } from './message-transport-adapter';
import type { TenancyMicroservicesOptions } from './options';
import { Parking } from './parking';
import { TenantClients } from './tenant-clients';

function requireDispatchHook(): void {
  if ('setOnDispatchHook' in ClientProxy.prototype) return;
  throw new TenancyError(
    'OPTIONS_INVALID',
    'This version of @nestjs/microservices gives messages no metadata, so TenancyMicroservicesModule cannot carry a tenant. Use 12.6 or later.',
  );
}

/** Sends the current tenant with every client's messages, and runs handlers as that tenant. */
@Module({})
export class TenancyMicroservicesModule {
  /**
   * Import it beside `TenancyModule.forRoot()`, in both the sender and the receiver. It is global.
   *
   * @example
   * ```ts
   * TenancyMicroservicesModule.forRoot({
   *   onParked: ({ error, pattern }) => console.error(pattern, error.code),
   * });
   * ```
   */
  static forRoot(options: TenancyMicroservicesOptions = {}): DynamicModule {
    checkDeliveryOptions('TenancyMicroservicesModule.forRoot()', options, ['onParked']);
    return {
      module: TenancyMicroservicesModule,
      global: true,
      providers: [
        {
          provide: TenantClients,
          inject: [Runtime],
          useFactory: ({ carrier, instances }: Runtime) => {
            requireDispatchHook();
            const clients = new TenantClients(carrier, options.signatureTtlMs);
            instances.forEachHeld((held) => held instanceof ClientProxy && clients.attach(held));
            return clients;
          },
        },
        {
          provide: Parking,
          inject: [Runtime, ModuleRef],
          useFactory: (runtime: Runtime, app: ModuleRef) => new Parking(runtime, options, app),
        },
      ],
      exports: [TenantClients],
    };
  }

  /** @internal */
  constructor(
    modules: ModulesContainer,
    private readonly parking: Parking,
    { authorizer, instances }: Runtime,
    interceptor: TenancyInterceptor,
  ) {
    const transportAdapter = new MessageTransportAdapter(authorizer, interceptor, parking);
    // Nest announces a server just before it binds the handlers; in a hybrid app, before init.
    modules.getRpcTargetRegistry().subscribe((server) => {
      if (!(server instanceof Server)) return;
      for (const { controllers } of modules.values()) {
        for (const { metatype } of controllers.values()) enhanceHandlers(metatype as Type);
      }
      transportAdapter.mount(server as Server);
      instances.rescan();
    });
  }

  /** @internal */
  onModuleDestroy(): Promise<void> {
    return this.parking.close();
  }
}
