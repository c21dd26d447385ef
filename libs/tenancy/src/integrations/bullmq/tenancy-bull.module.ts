import { type DynamicModule, Module } from '@nestjs/common';
import { Runtime } from '../../module/runtime';
import { checkDeliveryOptions, type DeliveryOptions } from '../../queues/delivery-rules';
import { TenantJobs } from './tenant-jobs';

/** Sets the options of jobs, and provides `TenantJobs`. Jobs carry their tenant without it too. */
@Module({})
export class TenancyBullModule {
  /**
   * Import it beside `TenancyModule.forRoot()`. It is global.
   *
   * @example
   * ```ts
   * @Module({ imports: [TenancyBullModule.forRoot({ retryDelayMs: 1_000 })] })
   * export class InvoicesModule {}
   * ```
   */
  static forRoot(options: DeliveryOptions = {}): DynamicModule {
    checkDeliveryOptions('TenancyBullModule.forRoot()', options);
    const useFactory = ({ queues, instances }: Runtime) => {
      queues.runner.options = { ...queues.runner.options, ...options };
      // An app with no tenants has not done so, and its jobs can still carry a consistency token.
      for (const scoping of queues.scopings) instances.scope(scoping);
      return new TenantJobs(queues);
    };
    return {
      module: TenancyBullModule,
      global: true,
      providers: [{ provide: TenantJobs, inject: [Runtime], useFactory }],
      exports: [TenantJobs],
    };
  }
}
