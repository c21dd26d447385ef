import type { MigrationInterface, QueryRunner } from 'typeorm';

/** One migration serves all three isolations. The library adds the row policies. */
export class CreateOrders1760000000000 implements MigrationInterface {
  async up(runner: QueryRunner): Promise<void> {
    await runner.query(`
      CREATE TABLE orders (
        id uuid PRIMARY KEY,
        tenant_id varchar(64) NOT NULL,
        sku text NOT NULL,
        quantity integer NOT NULL,
        total_cents integer NOT NULL,
        created_at timestamptz NOT NULL DEFAULT now()
      )`);
    await runner.query('CREATE INDEX orders_newest ON orders (tenant_id, created_at)');
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.query('DROP TABLE orders');
  }
}
