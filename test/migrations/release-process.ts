// One instance of an app, as a process of its own: any release of it, on any build of the library.
import 'reflect-metadata';
import { Body, Controller, Get, Inject, Module, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type * as Tenancy from 'nestjs-typeorm-tenancy';
import { Column, DataSource, Entity, PrimaryGeneratedColumn, type QueryRunner } from 'typeorm';

export interface Instance {
  /** The path of the library's main entry. */
  library: string;
  source: Tenancy.TenancyDataSourceOptions;
  tenants: string[];
  /** The statements of each migration. With more than one, notes have a size. */
  migrations: string[][];
}

const { library, source, tenants, migrations } = JSON.parse(process.env.INSTANCE ?? '') as Instance;
// eslint-disable-next-line @typescript-eslint/no-require-imports -- the build is chosen by the test
const { fromHeader, TenancyModule, TenantColumn } = require(library) as typeof Tenancy;

@Entity('note')
class Note {
  @PrimaryGeneratedColumn() id!: number;
  @TenantColumn({ length: 64 }) tenant!: string;
  @Column({ length: 100 }) body!: string;
  size?: number;
}
if (migrations.length > 1) Column('int', { nullable: true })(Note.prototype, 'size');

@Controller()
class Notes {
  constructor(@Inject(DataSource) private readonly db: DataSource) {}

  @Post() add(@Body('body') body: string) {
    return this.db.manager.save(Note, { body, size: body.length });
  }

  @Get() latest() {
    return this.db.manager.find(Note, { order: { id: 'DESC' }, take: 5 });
  }
}

const classes = migrations.map(
  (statements, index) =>
    class {
      name = `Step${1_700_000_000_001 + index}`;
      async up(runner: QueryRunner) {
        for (const statement of statements) await runner.query(statement);
      }
    },
);

@Module({
  controllers: [Notes],
  imports: [
    TenancyModule.forRoot({
      tenants: tenants.map((id) => ({ id })),
      resolvers: [fromHeader('x-tenant-id')],
      authorize: 'none',
      dataSources: { default: { ...source, entities: [Note], migrations: classes } },
    }),
  ],
})
class AppModule {}

async function main(): Promise<void> {
  const app = await NestFactory.create(AppModule, { logger: ['error'] });
  await app.listen(0, '127.0.0.1');
  process.on('disconnect', () => process.exit());
  process.send?.(await app.getUrl());
}

void main();
