import type { MigrationInterface, QueryRunner } from 'typeorm';

/** In SQL that both MariaDB and PostgreSQL take. */
export class CreateProducts1760000000000 implements MigrationInterface {
  async up(runner: QueryRunner): Promise<void> {
    // MariaDB commits DDL at once, so a second try may find the table there.
    await runner.query(`
      CREATE TABLE IF NOT EXISTS products (
        sku varchar(32) PRIMARY KEY,
        name varchar(200) NOT NULL,
        price_cents integer NOT NULL
      )`);
    await runner.query(`
      INSERT INTO products (sku, name, price_cents) VALUES
        ('anvil', 'Anvil', 12000),
        ('laser', 'Laser', 45000),
        ('magnet', 'Magnet', 950),
        ('rocket', 'Rocket', 99900),
        ('stapler', 'Stapler', 1500)`);
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.query('DROP TABLE products');
  }
}
