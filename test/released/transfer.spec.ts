// The archives, and the old data of moves, that an earlier build has stored.

import { buffer } from 'node:stream/consumers';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type * as library from 'nestjs-typeorm-tenancy';
import { DataSource } from 'typeorm';
import { migration } from '../provisioning/schema';
import { KEY } from '../provisioning/world';
import { ALL_ENGINES, describeWith, sharedCluster } from '../support/servers';
import { newScene } from '../transfer/scene';
import { PATIENT, trustCreators } from '../transfer/world';
import { buildRelease } from './released-build';

/** The first commit with archives and moves. */
const WITH_MOVES = 'fca2307';

let build: ReturnType<typeof buildRelease> | undefined;
afterAll(() => build?.remove());

for (const engine of ALL_ENGINES) {
  describeWith(
    [engine, 'release'],
    `what ${WITH_MOVES} has exported and moved on ${engine}`,
    () => {
      afterAll(() => trustCreators(sharedCluster(engine), false));

      it('may be a tenant whose migrations this build has recorded', async () => {
        const old = jest.requireActual<typeof library>((build ??= buildRelease(WITH_MOVES)).dist);
        const scene = await newScene(engine, {
          ddl: ['CREATE TABLE file (id int PRIMARY KEY)'],
          seed: ['INSERT INTO file VALUES (1)'],
        });
        const tenants = old.tenantTable({ dataSource: 'registry', keys: [KEY] });
        @Module({
          imports: [old.TenancyModule.forRoot({ ...scene.options({ entities: [] }), tenants })],
        })
        class Old {}
        const before = await NestFactory.createApplicationContext(Old, {
          logger: false,
          abortOnError: false,
        });
        const transfer = before.get(old.TenantTransfer);
        const archive = await buffer(await transfer.export(scene.id));
        await transfer.move(scene.id, scene.place('database'), PATIENT);
        await before.close();

        const later = await scene.instance();
        for (const id of [scene.id, await scene.restore(archive, 'schema', {}, later)])
          expect(await later.column('SELECT id FROM file', id)).toEqual(['1']);
        expect(await later.migrator.run()).toMatchObject([
          { status: 'current' },
          { status: 'current' },
        ]);
      });

      it('is imported after a later migration, adopted again, and dropped', async () => {
        const old = jest.requireActual<typeof library>((build ??= buildRelease(WITH_MOVES)).dist);
        const [key, bytes] =
          engine === 'postgres' ? ['serial', 'bytea'] : ['int AUTO_INCREMENT', 'blob'];
        const scene = await newScene(engine, {
          ddl: [`CREATE TABLE file (id ${key} PRIMARY KEY, data ${bytes})`],
        });
        const options = {
          ...scene.options({ entities: [] }),
          tenants: old.tenantTable({ dataSource: 'registry', keys: [KEY] }),
        };
        @Module({ imports: [old.TenancyModule.forRoot(options)] })
        class Old {}
        const before = await NestFactory.createApplicationContext(Old, {
          logger: false,
          abortOnError: false,
        });
        const [adopted, dropped] = [`${scene.id}_a`, `${scene.id}_d`];
        const add = "INSERT INTO file (data) VALUES ('it''s')";
        for (const id of [adopted, dropped]) {
          await before.get(old.TenantManager).create({ id });
          await before.get(old.TenantContext).run(id, () => before.get(DataSource).query(add));
          await before.get(old.TenantTransfer).move(id, scene.place('database', id), PATIENT);
        }
        const archive = await buffer(await before.get(old.TenantTransfer).export(adopted));
        await before.close();

        expect(await scene.transfer.cleanUp(dropped, { dropOld: true })).toMatchObject([
          { status: 'dropped' },
        ]);
        await scene.manager.remove(adopted);
        await scene.manager.create({ id: adopted }, { adopt: true });
        const migrations = [...scene.migrations, migration(3, 'ALTER TABLE file ADD stars int')];
        const later = await scene.instance({ migrations });
        for (const id of [adopted, await scene.restore(archive, 'schema', {}, later)]) {
          expect(await later.sql([add, 'SELECT * FROM file ORDER BY id'], id)).toEqual(
            [1, 2].map((n) => ({ id: n, data: Buffer.from("it's"), stars: null })),
          );
        }
      });
    },
  );
}
