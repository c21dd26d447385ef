import { type DynamicModule, Module, type Type } from '@nestjs/common';
import { ModuleRef, ModulesContainer } from '@nestjs/core';
import { ClientProxy, Server } from '@nestjs/microservices';
import { TenantCarrier } from '../../context/carrier';
import { TenancyError } from '../../errors';
import { Admission } from '../../inbound/admission';
import { TenancyInterceptor } from '../../inbound/tenancy.interceptor';
import { checkDeliveryOptions } from '../delivery-rules';
import { heldByProviders } from '../held-by-providers';
import { MessageBoundary } from './message-boundary';
import { enhanceHandlers } from './message-enhancer';
import type { TenancyMicroservicesOptions } from './options';
import { Parking } from './parking';
import { TenantClients } from './tenant-clients';

/** Carries the tenant out through every client of the app, and in through every server. */
@Module({})
export class TenancyMicroservicesModule {
  static forRoot(options: TenancyMicroservicesOptions = {}): DynamicModule {
    checkDeliveryOptions('TenancyMicroservicesModule.forRoot()', options, ['onParked']);
    return {
      module: TenancyMicroservicesModule,
      global: true,
      providers: [
        {
          provide: TenantClients,
          inject: [TenantCarrier],
          useFactory: (carrier: TenantCarrier) =>
            new TenantClients(carrier, options.signatureTtlMs),
        },
        {
          provide: Parking,
          inject: [Admission, ModuleRef],
          useFactory: (admission: Admission, app: ModuleRef) =>
            new Parking(admission, options, app),
        },
      ],
      exports: [TenantClients],
    };
  }

  /** @internal */
  constructor(
    private readonly modules: ModulesContainer,
    private readonly clients: TenantClients,
    private readonly parking: Parking,
    admission: Admission,
    interceptor: TenancyInterceptor,
  ) {
    if (!('setOnDispatchHook' in ClientProxy.prototype)) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        'This version of @nestjs/microservices gives messages no metadata, so TenancyMicroservicesModule cannot carry a tenant. Use 12.6 or later.',
      );
    }
    const boundary = new MessageBoundary(admission, interceptor, parking);
    // Nest announces a server just before it binds the handlers; in a hybrid app, before init.
    modules.getRpcTargetRegistry().subscribe((server) => {
      if (!(server instanceof Server)) return;
      for (const { controllers } of modules.values()) {
        for (const { metatype } of controllers.values()) enhanceHandlers(metatype as Type);
      }
      boundary.mount(server as Server);
      this.#attachClients();
    });
  }

  /** @internal */
  onModuleInit(): void {
    this.#attachClients();
  }

  /** @internal */
  onModuleDestroy(): void {
    this.parking.close();
  }

  #attachClients(): void {
    for (const held of heldByProviders(this.modules)) {
      if (held instanceof ClientProxy) this.clients.attach(held);
    }
  }
}
