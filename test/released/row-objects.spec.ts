// The policies, views, triggers and fences that an earlier build has stored for row tenants.
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import * as current from 'nestjs-typeorm-tenancy';
import { Column, DataSource, Entity, JoinColumn, ManyToOne, PrimaryGeneratedColumn } from 'typeorm';
import { shop } from '../migrations/shop';
import { migration } from '../provisioning/schema';
import { ALL_ENGINES, describeWith } from '../support/servers';
import { PATIENT, to } from '../transfer/world';
import { buildRelease } from './released-build';

/** The first commit with moves. */
const WITH_MOVES = 'fca2307';

function entitiesFor({ TenantColumn }: typeof current) {
  @Entity('note')
  class Note {
    @PrimaryGeneratedColumn() id!: number;
    @TenantColumn({ length: 64 }) tenant!: string;
    @Column() body!: string;
  }
  @Entity('label')
  class Label {
    @PrimaryGeneratedColumn() id!: number;
    @TenantColumn({ length: 64 }) tenant!: string;
    @ManyToOne(() => Note) @JoinColumn({ name: 'note' }) note!: Note;
  }
  return [Note, Label];
}

let build: ReturnType<typeof buildRelease> | undefined;
afterAll(() => build?.remove());

for (const engine of ALL_ENGINES) {
  describeWith(
    [engine, 'release'],
    `what ${WITH_MOVES} stored for row tenants on ${engine}`,
    () => {
      it('goes on working, and is brought up to date by the next migration run', async () => {
        build ??= buildRelease(WITH_MOVES);
        const old = jest.requireActual<typeof current>(build.dist);
        const { a, b, first, cluster, database, root, source, release } = await shop(engine, 'row');
        const isMysql = engine !== 'postgres';
        const steps = [
          'ALTER TABLE label ADD note int, ADD FOREIGN KEY (note) REFERENCES note (id)',
          ...(isMysql
            ? [
                'ALTER TABLE note CONVERT TO CHARACTER SET utf8mb4 COLLATE utf8mb4_general_ci',
                'ALTER TABLE label CONVERT TO CHARACTER SET utf8mb4 COLLATE utf8mb4_unicode_ci',
              ]
            : []),
        ];
        const reportingUrl = cluster.primary.url({
          database,
          ...(await cluster.createRole('report')),
        });
        const given = { reportingUrl, migrations: [first, migration(2, steps)] };
        const dataSources = {
          default: source({ ...given, entities: entitiesFor(old), migrationsRun: true }),
        };
        @Module({
          imports: [old.TenancyModule.forRoot({ tenants: [{ id: a }, { id: b }], dataSources })],
        })
        class OldApp {}
        const earlier = await NestFactory.createApplicationContext(OldApp, {
          logger: false,
          abortOnError: false,
        });
        try {
          for (const id of [a, b])
            await earlier
              .get(old.TenantContext)
              .run(id, () =>
                earlier.get(DataSource).query(`INSERT INTO note (body) VALUES ('${id}')`),
              );
          await earlier.get(old.TenantTransfer).move(a, to('database'), PATIENT);
        } finally {
          await earlier.close();
        }

        const app = await release(
          { ...given, entities: entitiesFor(current) },
          { tenants: [{ id: b }] },
        );
        const report = () =>
          app.app
            .get(current.TenantDataSources)
            .acrossTenants('a test', (manager) => manager.query('SELECT body FROM note'));
        const label = () => app.query(b, 'INSERT INTO label (note) SELECT id FROM note');
        expect(await app.bodies(b)).toEqual([b]);
        if (isMysql) await expect(label()).rejects.toThrow('Illegal mix');
        else await expect(report()).rejects.toThrow(/ISOLATION_UNSAFE.*TenantMigrator.run/);

        expect(await app.migrate()).toEqual([]);
        await label();
        expect(await report()).toEqual([{ body: b }]);
        const behind = await release({ ...given, entities: entitiesFor(current) });
        await expect(behind.bodies(a)).rejects.toThrow('has moved');
        if (!isMysql) return;
        expect(await root('SHOW TRIGGERS')).toHaveLength(6);
        expect(JSON.stringify(await root(`SHOW CREATE VIEW ${database}_rows.note`))).not.toContain(
          'exists',
        );
      });
    },
  );
}
