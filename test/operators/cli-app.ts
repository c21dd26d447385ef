import { BullModule, getQueueToken } from '@nestjs/bullmq';
import { Injectable, Module } from '@nestjs/common';
import { ScheduleModule, Timeout } from '@nestjs/schedule';
import { BeforeTenantDrop, TenancyModule, TenantColumn, tenantTable } from 'nestjs-typeorm-tenancy';
import { TenancyBullModule } from 'nestjs-typeorm-tenancy/bullmq';
import { Outbox, TenancyOutboxModule } from 'nestjs-typeorm-tenancy/outbox';
import { Column, DataSource, Entity, PrimaryColumn, type QueryRunner } from 'typeorm';

// The app that the command loads. It runs in the child process, and is told what to be.
const {
  source,
  registry,
  tenants,
  migrations = 1,
  failFor,
  queue,
  outbox,
  service,
} = JSON.parse(process.env.APP ?? '{}');

@Entity()
class Note {
  @PrimaryColumn({ length: 64 }) id!: string;
  @TenantColumn({ length: 64 }) tenantId!: string;
  @Column({ length: 255 }) text!: string;
}

class Notes1700000000000 {
  up = (runner: QueryRunner) => {
    const tenant = runner.dataSource.driver.escape('tenantId');
    return runner.query(
      `CREATE TABLE note (id varchar(64) PRIMARY KEY, ${tenant} varchar(64) NOT NULL, text varchar(255) NOT NULL)`,
    );
  };
  down = (runner: QueryRunner) => runner.query('DROP TABLE note');
}

class Stars1700000000001 {
  async up(runner: QueryRunner) {
    const failing = await runner.query(`SELECT 1 FROM note WHERE text = '${failFor}'`);
    if (failing.length > 0) throw new Error('no luck at mysql://me:s3cret@db/x');
    await runner.query('ALTER TABLE note ADD stars int');
  }
  down = (runner: QueryRunner) => runner.query('ALTER TABLE note DROP COLUMN stars');
}

@Injectable()
class Jobs {
  constructor(private readonly db: DataSource) {
    console.log('the app prints this');
    setInterval(() => undefined, 1_000);
  }

  onModuleInit() {
    console.log('a consumer has started');
  }

  @BeforeTenantDrop()
  async archive() {
    const notes = await this.db.manager.find(Note);
    console.log(`archived ${notes.map(({ text }) => text).join()}`);
  }

  @Timeout(0) tick() {
    console.log('a job has started');
  }
}

@Module({
  imports: [
    ScheduleModule.forRoot(),
    ...(queue ? [BullModule.registerQueue(queue), TenancyBullModule.forRoot()] : []),
    ...(outbox ? [TenancyOutboxModule.forRoot()] : []),
    TenancyModule.forRoot({
      tenants: tenants ?? tenantTable({ dataSource: 'registry', keys: ['k'.repeat(32)] }),
      service,
      async seed({ id }, app) {
        await app.get(DataSource, { strict: false }).manager.insert(Note, { id, text: id });
        if (outbox)
          await app.get(Outbox, { strict: false }).add('seeded', { id }, { key: '\x1b[2J' });
        if (queue)
          await app
            .get(getQueueToken(queue.name), { strict: false })
            .upsertJobScheduler('yearly', { pattern: '0 0 1 1 *' });
      },
      dataSources: {
        default: {
          ...source,
          entities: [Note],
          migrations: [Notes1700000000000, Stars1700000000001].slice(0, migrations),
          migrationsRun: true,
          synchronize: false,
        },
        ...(registry && { registry: { ...registry, entities: [] } }),
      },
    }),
  ],
  providers: [Jobs],
})
export class AppModule {}
