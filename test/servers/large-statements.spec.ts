import { setFlagsFromString } from 'node:v8';
import { TenantMigrator } from 'nestjs-typeorm-tenancy';
import type { QueryRunner } from 'typeorm';
import { boot, sandbox, type TestApp } from '../support/app';
import { Item } from '../support/item';
import { describeEachEngine, sharedCluster } from '../support/servers';

// V8 stops optimizing patterns by itself, once a process has compiled many.
setFlagsFromString('--no-regexp-optimization');
afterAll(() => setFlagsFromString('--regexp-optimization'));

// Each text overflows the stack of a careless pattern, or takes one that is quadratic many minutes.
describeEachEngine('very large statements', (engine) => {
  let test: TestApp;
  const escapes = engine === 'postgres' ? 'E' : '';
  const texts = [
    `SELECT length(${escapes}'€;${'x'.repeat(9e6)}${'\\n'.repeat(3e6)}') AS n;`,
    `SELECT 1 AS n ${' '.repeat(1e6)}; -- ${'/* '.repeat(3e5)}`,
    `WITH a AS (SELECT 1 AS n) ${' '.repeat(1e6)} SELECT n FROM a`,
    `WITH a AS (SELECT length('€${'x'.repeat(12e6)}') AS n) SELECT n FROM a`,
    `-- €${'x'.repeat(12e6)}\nSELECT 1 AS n`,
    `SELECT length('; ${'begin atomic $a '.repeat(2e5)}') AS n`,
    ...(engine === 'postgres'
      ? [`SELECT length($$${'字'.repeat(1e6)}; create ${' '.repeat(1e6)}$$) AS n`]
      : []),
  ];

  class Large1700000000000 {
    async up(runner: QueryRunner) {
      for (const text of texts) await runner.query(text);
    }
    async down() {}
  }

  afterEach(() => test?.close());

  it.each(['schema', 'row'] as const)(
    'run in a migration and for a %s tenant',
    async (isolation) => {
      const box = await sandbox(sharedCluster(engine));
      const id = box.id('a');
      const options = {
        entities: [Item],
        migrations: [Large1700000000000],
        replicas: box.replicas,
      };
      test = await boot({
        tenants: [{ id }],
        dataSources: { default: box.source({ isolation, ...options }) },
      });
      expect(await test.app.get(TenantMigrator).run()).toMatchObject([{ status: 'migrated' }]);
      for (const text of texts) {
        const [{ n }] = await test.as(id, () => test.db.query(text));
        expect(Number(n)).toBeGreaterThan(0);
      }
    },
  );
});
