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
    // Once the registrar exists so does the decorator service, and no worker has started yet.
    @Optional() registrar?: BullRegistrar,
  ) {
    if (!registrar) return;
    const service = app.get(ProcessorDecoratorService, { strict: false });
    const decorate = service.decorate.bind(service);
    service.decorate = (processor) => jobs.processor(decorate(processor));
  }
}
