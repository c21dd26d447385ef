import { BullRegistrar, ProcessorDecoratorService } from '@nestjs/bullmq';
import { type DynamicModule, Module, Optional } from '@nestjs/common';
import { ModuleRef } from '@nestjs/core';
import { FlowProducer, Queue } from 'bullmq';
import { Runtime } from '../../module/runtime';
import { checkDeliveryOptions, type DeliveryOptions } from '../delivery-rules';
import { TenantJobs } from './tenant-jobs';

/** Adds each job as the current tenant, and runs it as that tenant. */
@Module({})
export class TenancyBullModule {
  /**
   * Import it beside `TenancyModule.forRoot()`, in both the producer and the worker. It is global.
   *
   * @example
   * ```ts
   * @Module({
   *   imports: [BullModule.registerQueue({ name: 'invoices' }), TenancyBullModule.forRoot()],
   * })
   * export class InvoicesModule {}
   * ```
   */
  static forRoot(options: DeliveryOptions = {}): DynamicModule {
    checkDeliveryOptions('TenancyBullModule.forRoot()', options);
    const useFactory = (runtime: Runtime) => {
      const jobs = new TenantJobs(runtime, options);
      runtime.instances.forEachHeld((held) => {
        if (held instanceof Queue || held instanceof FlowProducer) jobs.attach(held as Queue);
      });
      return jobs;
    };
    return {
      module: TenancyBullModule,
      global: true,
      providers: [{ provide: TenantJobs, inject: [Runtime], useFactory }],
      exports: [TenantJobs],
    };
  }

  /** @internal */
  constructor(
    jobs: TenantJobs,
    app: ModuleRef,
    // Injected for its timing: the decorator service then exists, and no worker has started.
    @Optional() registrar?: BullRegistrar,
  ) {
    if (!registrar) return;
    const service = app.get(ProcessorDecoratorService, { strict: false });
    const decorate = service.decorate.bind(service);
    service.decorate = (processor) => jobs.processor(decorate(processor));
  }
}
