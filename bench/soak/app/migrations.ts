import type { MigrationInterface, QueryRunner } from 'typeorm';
import { sqlOf } from './ledger';

export class CreateLedger1700000000000 implements MigrationInterface {
  async up(runner: QueryRunner): Promise<void> {
    const { generatedKey } = sqlOf(runner.manager);
    const common = `id ${generatedKey}, tenant varchar(64) NOT NULL, owner int NOT NULL`;
    await runner.query(`CREATE TABLE account (${common}, transactions int NOT NULL)`);
    await runner.query(`CREATE TABLE entry (${common}, operation int NOT NULL)`);
    await runner.query(`CREATE TABLE receipt (${common}, operation int NOT NULL)`);
    await runner.query('CREATE INDEX account_tenant ON account (tenant)');
    await runner.query('CREATE INDEX entry_operation ON entry (operation)');
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.query('DROP TABLE account, entry, receipt');
  }
}

/** The second release's. */
export class AddAmount1800000000000 implements MigrationInterface {
  async up(runner: QueryRunner): Promise<void> {
    await runner.query('ALTER TABLE entry ADD amount int');
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.query('ALTER TABLE entry DROP COLUMN amount');
  }
}
