import { mkdir, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';

const start = (call: string) => `
  const { NestFactory } = require('@nestjs/core');
  const { AppModule } = require('../dist/app.module.js');
  class Settings {}
  (async () => {
    await (await NestFactory.createApplicationContext(Settings, { logger: false })).close();
    await NestFactory.${call}(AppModule);
    console.log('the app has started');
  })();`;

/** Projects whose root module is not a compiled file of its own. */
const FILES = {
  'source/tsconfig.json': JSON.stringify({
    'ts-node': { transpileOnly: true },
    compilerOptions: {
      module: 'nodenext',
      target: 'es2022',
      rootDir: '.',
      experimentalDecorators: true,
      emitDecoratorMetadata: true,
      paths: { '@tables/*': ['./tables/*'] },
    },
  }),
  'source/tables/name.ts': `export const NOTES: string = 'notes';`,
  'source/note.entity.ts': `
    import { NOTES } from '@tables/name';
    import { Entity, PrimaryColumn } from 'typeorm';
    @Entity(NOTES) export class Note { @PrimaryColumn() id!: number; }`,
  'source/notes.migration.ts': `
    import type { QueryRunner } from 'typeorm';
    export class Notes1700000000000 {
      up(runner: QueryRunner) {
        const { tableName } = runner.connection.getMetadata('Note');
        return runner.query('CREATE TABLE ' + tableName + ' (id int)');
      }
    }`,
  'source/app.module.ts': `
    import '@tables/name';
    import { Module } from '@nestjs/common';
    import { TenancyModule } from 'nestjs-typeorm-tenancy';
    const { source, tenants } = JSON.parse(process.env.APP as string);
    const entities = [__dirname + '/*.entity.ts'];
    const migrations = [__dirname + '/*.migration.ts'];
    const dataSources = { default: { ...source, entities, migrations, synchronize: false } };
    @Module({ imports: [TenancyModule.forRoot({ tenants, dataSources })] })
    export class AppModule {}`,
  'main/server.js': start('create'),
  'main/worker.js': start('createApplicationContext'),
  'main/awaited.mjs': `
    import { NestFactory } from '@nestjs/core';
    import { AppModule } from '../app.mjs';
    await NestFactory.createMicroservice(AppModule);
    console.log('the app has started');`,
  'main/with-nest.js': `console.log('Starting Nest application...');`,
  'main/nothing.js': '',
};

export async function writeProjectLayouts(folder: string): Promise<void> {
  for (const [name, text] of Object.entries(FILES)) {
    await mkdir(dirname(join(folder, name)), { recursive: true });
    await writeFile(join(folder, name), text);
  }
}
