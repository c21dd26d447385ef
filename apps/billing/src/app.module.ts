import { Module } from '@nestjs/common';
import { ScheduleModule } from '@nestjs/schedule';
import { TenancyModule } from 'nestjs-typeorm-tenancy';
import { TenancyMicroservicesModule } from 'nestjs-typeorm-tenancy/microservices';
import { TenancyOutboxModule } from 'nestjs-typeorm-tenancy/outbox';
import { StatusController } from '../../common/src/status.controller';
import { innerServiceTenancy } from '../../common/src/tenancy';
import { InvoicesModule } from './invoices/invoices.module';
import { CreateInvoices1760000000000 } from './migrations/1760000000000-create-invoices';

@Module({
  imports: [
    TenancyModule.forRoot(innerServiceTenancy('billing', [CreateInvoices1760000000000])),
    TenancyMicroservicesModule.forRoot(),
    TenancyOutboxModule.forRoot({ dataSources: ['billing'] }),
    ScheduleModule.forRoot(),
    InvoicesModule,
  ],
  controllers: [StatusController],
})
export class AppModule {}
