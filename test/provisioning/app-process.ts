import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { DataSource } from 'typeorm';
import {
  type TenancyDataSourceOptions,
  TenancyModule,
  TenantContext,
  TenantManager,
  TenantMigrator,
  tenantTable,
} from '../../libs/tenancy/src';
import { CreateNotes, migration, Note, placementOf } from './schema';

export interface ProcessSettings {
  source: TenancyDataSourceOptions;
  /** Without it, the tenants are the plain list. */
  registry?: TenancyDataSourceOptions;
  tenants?: string[];
  /** Where the process kills itself: in the seed hook, or while it migrates a placement of this name. */
  dieIn?: string;
}

export type Command = 'create' | 'suspend' | 'read' | 'migrate';

const {
  source,
  registry,
  tenants = [],
  dieIn,
} = JSON.parse(process.env.SETTINGS ?? '') as ProcessSettings;

function dieIf(condition: boolean): void {
  if (condition) process.kill(process.pid, 'SIGKILL');
}

const MarkNotes = migration(2, async (runner) => {
  await runner.query("UPDATE note SET text = concat(text, '!')");
  dieIf(dieIn !== undefined && (await placementOf(runner)).includes(dieIn));
});

@Module({
  imports: [
    TenancyModule.forRoot({
      tenants: registry ? tenantTable({ dataSource: 'registry' }) : tenants.map((id) => ({ id })),
      dataSources: {
        ...(registry && { registry }),
        default: { ...source, entities: [Note], migrations: [CreateNotes, MarkNotes] },
      },
      async seed({ id }, app) {
        await app.get(DataSource, { strict: false }).manager.insert(Note, { text: `seed ${id}` });
        dieIf(dieIn === 'seed');
      },
    }),
  ],
})
class AppModule {}

async function main(): Promise<void> {
  const app = await NestFactory.createApplicationContext(AppModule, {
    logger: false,
    abortOnError: false,
  });
  const notes = async () => (await app.get(DataSource).manager.find(Note)).map(({ text }) => text);
  const commands: Record<Command, (id: string) => Promise<unknown>> = {
    create: async (id) => (await app.get(TenantManager).create({ id })).status,
    suspend: async (id) => (await app.get(TenantManager).suspend(id)).status,
    read: (id) => app.get(TenantContext).run(id, notes),
    migrate: async () =>
      (await app.get(TenantMigrator).run({ concurrency: 1 })).map(({ status }) => status),
  };
  process.on('message', ([command, id]: [Command, string]) => {
    void commands[command](id)
      .catch((error: Error) => error.message)
      .then((answer) => process.send?.(answer));
  });
  process.on('disconnect', () => process.exit());
  process.send?.('ready');
}

void main();
