// A shop whose tables have all that makes rows hard to copy. `audit`, `remark` and `country` have no
// entity, and `audit` has no key.

import {
  Column,
  Entity,
  JoinColumn,
  JoinTable,
  ManyToMany,
  ManyToOne,
  type MigrationInterface,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  type QueryRunner,
} from 'typeorm';

type Library = Pick<typeof import('nestjs-typeorm-tenancy'), 'TenantColumn'>;

/** Each build of the library marks its own entities. */
export function entitiesFor({ TenantColumn }: Library) {
  @Entity('tag')
  class Tag {
    @PrimaryColumn({ length: 64 }) id: string;
    @TenantColumn({ name: 'tenant', length: 64 }) tenant: string;
  }

  @Entity('account')
  class Account {
    @PrimaryColumn('uuid') id: string;
    @TenantColumn({ name: 'tenant', length: 64 }) tenant: string;
    @Column() name: string;
    @Column() balance: number;
    @ManyToMany(() => Tag)
    @JoinTable({
      name: 'account_tag',
      joinColumn: { name: 'account' },
      inverseJoinColumn: { name: 'tag' },
    })
    tags: Tag[];
  }

  @Entity('item')
  class Item {
    @PrimaryGeneratedColumn() id: number;
    @TenantColumn({ name: 'tenant', length: 64 }) tenant: string;
    @Column() token: string;
    @ManyToOne(() => Account) @JoinColumn({ name: 'account' }) owner: Account;
  }

  @Entity('line')
  class Line {
    @PrimaryColumn() item: number;
    @PrimaryColumn() place: number;
    @TenantColumn({ name: 'tenant', length: 64 }) tenant: string;
  }

  return { Tag, Account, Item, Line };
}

const POSTGRES = [
  "CREATE TYPE kind AS ENUM ('plain', 'it''s')",
  'CREATE TABLE country (code varchar(2) PRIMARY KEY)',
  'CREATE TABLE tag (id varchar(64) PRIMARY KEY, tenant varchar(64) NOT NULL)',
  `CREATE TABLE account (id uuid PRIMARY KEY, tenant varchar(64) NOT NULL, name varchar(64) NOT NULL,
     balance int NOT NULL, parent uuid REFERENCES account, favourite int, UNIQUE (tenant, name))`,
  `CREATE TABLE item (id serial PRIMARY KEY, tenant varchar(64) NOT NULL, token text NOT NULL,
     account uuid NOT NULL REFERENCES account ON DELETE CASCADE, country varchar(2) REFERENCES country,
     kind kind, data bytea, meta jsonb, price numeric(30, 10), ratio real, made timestamptz, flags bit(3),
     doubled numeric GENERATED ALWAYS AS (price * 2) STORED)`,
  'ALTER TABLE account ADD FOREIGN KEY (favourite) REFERENCES item ON DELETE SET NULL',
  `CREATE TABLE line (item int REFERENCES item ON DELETE CASCADE, place int, tenant varchar(64) NOT NULL,
     PRIMARY KEY (item, place))`,
  `CREATE TABLE account_tag (account uuid REFERENCES account ON DELETE CASCADE,
     tag varchar(64) REFERENCES tag ON DELETE CASCADE ON UPDATE CASCADE, PRIMARY KEY (account, tag))`,
  'CREATE TABLE remark (id varchar(80) PRIMARY KEY, item int NOT NULL REFERENCES item ON DELETE CASCADE)',
  'CREATE TABLE audit (tenant varchar(64) NOT NULL, token text)',
  "CREATE POLICY own ON audit USING (tenant = current_setting('tenancy.tenant_id', true))",
  `CREATE FUNCTION note_item() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
     EXECUTE format('INSERT INTO %I.audit VALUES ($1, $2)', TG_TABLE_SCHEMA) USING NEW.tenant, NEW.token;
     RETURN NULL; END $$`,
  "CREATE TRIGGER note_item AFTER INSERT ON item FOR EACH ROW WHEN (NEW.token <> '') EXECUTE FUNCTION note_item()",
];

const MYSQL = [
  'CREATE TABLE country (code varchar(2) PRIMARY KEY)',
  'CREATE TABLE tag (id varchar(64) PRIMARY KEY, tenant varchar(64) NOT NULL)',
  `CREATE TABLE account (id char(36) PRIMARY KEY, tenant varchar(64) NOT NULL, name varchar(64) NOT NULL,
     balance int NOT NULL, parent char(36), favourite int, UNIQUE (tenant, name),
     FOREIGN KEY (parent) REFERENCES account (id))`,
  `CREATE TABLE item (id int AUTO_INCREMENT PRIMARY KEY, tenant varchar(64) NOT NULL, token text NOT NULL,
     account char(36) NOT NULL, country varchar(2), kind enum('plain', 'it''s'), data blob, meta json,
     price decimal(30, 10), ratio float, made timestamp(6) NULL, flags bit(3),
     doubled decimal(31, 10) GENERATED ALWAYS AS (price * 2) STORED,
     FOREIGN KEY (account) REFERENCES account (id) ON DELETE CASCADE,
     FOREIGN KEY (country) REFERENCES country (code)) CHARSET utf8mb4`,
  'ALTER TABLE account ADD FOREIGN KEY (favourite) REFERENCES item (id) ON DELETE SET NULL',
  `CREATE TABLE line (item int, place int, tenant varchar(64) NOT NULL, PRIMARY KEY (item, place),
     FOREIGN KEY (item) REFERENCES item (id) ON DELETE CASCADE)`,
  `CREATE TABLE account_tag (account char(36), tag varchar(64), PRIMARY KEY (account, tag),
     FOREIGN KEY (account) REFERENCES account (id) ON DELETE CASCADE,
     FOREIGN KEY (tag) REFERENCES tag (id) ON DELETE CASCADE ON UPDATE CASCADE)`,
  `CREATE TABLE remark (id varchar(80) PRIMARY KEY, item int NOT NULL,
     FOREIGN KEY (item) REFERENCES item (id) ON DELETE CASCADE)`,
  'CREATE TABLE audit (tenant varchar(64) NOT NULL, token text) CHARSET utf8mb4',
  `CREATE TRIGGER note_item AFTER INSERT ON item FOR EACH ROW BEGIN
     IF NEW.token <> '' THEN INSERT INTO audit VALUES (NEW.tenant, NEW.token); END IF; END`,
];

export class CreateShop1700000000001 implements MigrationInterface {
  async up(runner: QueryRunner): Promise<void> {
    const statements = runner.connection.options.type === 'postgres' ? POSTGRES : MYSQL;
    for (const statement of statements) await runner.query(statement);
    await runner.query("INSERT INTO country VALUES ('NL'), ('PT')");
  }

  down(): Promise<void> {
    return Promise.reject(new Error('It cannot be undone'));
  }
}

export const TABLES = ['account', 'account_tag', 'audit', 'item', 'line', 'remark', 'tag'];
