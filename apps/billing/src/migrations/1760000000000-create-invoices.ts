import type { MigrationInterface, QueryRunner } from 'typeorm';

export class CreateInvoices1760000000000 implements MigrationInterface {
  async up(runner: QueryRunner): Promise<void> {
    await runner.query(`
      CREATE TABLE invoices (
        tenant_id varchar(64) NOT NULL,
        order_id uuid NOT NULL,
        total_cents integer NOT NULL,
        status text NOT NULL DEFAULT 'open',
        due_at timestamptz NOT NULL,
        created_at timestamptz NOT NULL DEFAULT now(),
        PRIMARY KEY (tenant_id, order_id)
      )`);
    await runner.query('CREATE INDEX invoices_newest ON invoices (tenant_id, created_at)');
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.query('DROP TABLE invoices');
  }
}
