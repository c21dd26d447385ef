// The app that bundles.spec.ts bundles. It prints what each tenant sees, as JSON.

import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { TenancyModule, TenantContext, tenantFiles } from 'nestjs-typeorm-tenancy';
import { DataSource, EntitySchema } from 'typeorm';

const Note = new EntitySchema<{ body: string }>({
  name: 'note',
  columns: { body: { type: String, primary: true } },
});
const { source, folder, ids } = JSON.parse(process.env.APP!);

class AppModule {}
Module({
  imports: [
    TenancyModule.forRoot({
      tenants: tenantFiles(folder),
      dataSources: { default: { ...source, entities: [Note] } },
    }),
  ],
})(AppModule);

async function main(): Promise<void> {
  const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error'] });
  const db = app.get(DataSource);
  const seen = [];
  for (const id of ids as string[]) {
    seen.push(
      await app.get(TenantContext).run(id, async () => {
        await db.manager.insert(Note, { body: id });
        // Releasing the runner must roll this back, which takes knowing that a transaction is open.
        const runner = db.createQueryRunner();
        await runner.startTransaction();
        await runner.manager.insert(Note, { body: 'abandoned' });
        await runner.release();
        return db.manager.find(Note);
      }),
    );
  }
  await app.close();
  console.log(JSON.stringify(seen));
}

void main();
