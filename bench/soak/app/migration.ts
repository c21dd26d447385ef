import type { MigrationInterface, QueryRunner } from 'typeorm';

export class CreateLedger1700000000000 implements MigrationInterface {
  async up(runner: QueryRunner): Promise<void> {
    const common = 'id serial PRIMARY KEY, "tenantId" varchar(64) NOT NULL, owner int NOT NULL';
    await runner.query(`CREATE TABLE account (${common}, transactions int NOT NULL)`);
    await runner.query(`CREATE TABLE entry (${common}, operation int NOT NULL)`);
    await runner.query('CREATE INDEX ON entry (operation)');
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.query('DROP TABLE account, entry');
  }
}
