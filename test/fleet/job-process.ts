import 'reflect-metadata';
import { Inject, Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ForEachTenant, TenancyModule, TenantContext, tenantTable } from '../../libs/tenancy/src';

// An instance that starts the job, reports each tenant, and hangs in those that come after the first three.
@Injectable()
class Nightly {
  private started = 0;

  constructor(@Inject(TenantContext) private readonly context: TenantContext) {}

  @ForEachTenant({ concurrency: 2, once: { name: 'nightly', leaseMs: 1_000 } })
  async run() {
    const hangs = ++this.started > 3;
    process.send?.(`${hangs ? 'hangs' : 'done'} ${this.context.require().id}`);
    if (hangs) await new Promise(() => undefined);
  }
}

@Module({
  imports: [
    TenancyModule.forRoot({
      tenants: tenantTable({ dataSource: 'registry' }),
      dataSources: { registry: JSON.parse(process.env.REGISTRY ?? '') },
    }),
  ],
  providers: [Nightly],
})
class AppModule {}

process.on('disconnect', () => process.exit());
void NestFactory.createApplicationContext(AppModule, { logger: false }).then((app) =>
  app.get(Nightly).run(),
);
