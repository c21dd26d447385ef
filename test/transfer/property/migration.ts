// The migration and the entities of a random schema.
import { TenantColumn } from 'nestjs-typeorm-tenancy';
import { EntitySchema, type MigrationInterface, type QueryRunner } from 'typeorm';
import { POSTGRES_TYPES } from './column-types';
import type { Key, KeyColumn, Reference, Schema, Table } from './random-schema';

const TENANT = 'tenant varchar(64) NOT NULL';

const POSTGRES_FUNCTIONS = [
  `CREATE FUNCTION counts() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.amount := NEW.amount + 1; RETURN NEW; END $$`,
  `CREATE FUNCTION audits() RETURNS trigger LANGUAGE plpgsql AS $$ DECLARE it record := coalesce(NEW, OLD); BEGIN
     EXECUTE format('INSERT INTO %I.audit VALUES ($1, $2, $3)', TG_TABLE_SCHEMA) USING it.tenant, it.mark, TG_OP;
     RETURN NULL; END $$`,
];

const listOf = ({ hasTenant }: Key, columns: readonly KeyColumn[]) =>
  [...(hasTenant ? ['tenant'] : []), ...columns.map(({ id }) => id)].join(', ');

export const foreignKeyOf = ({ name, parent, key, columns, rules }: Reference) =>
  `CONSTRAINT ${name} FOREIGN KEY (${listOf(key, columns)}) REFERENCES ${parent.id} (${listOf(key, key.columns)}) ${rules}`;

export const checkOf = ({ check }: Table, index: number) =>
  `CONSTRAINT check${index} CHECK (amount >= 0)${check}`;

function keyOf(key: Key): string {
  const list = listOf(key, key.columns);
  const forms = {
    primary: `PRIMARY KEY (${list})`,
    unique: `UNIQUE (${list})`,
    exclusion: `EXCLUDE USING gist (${list} WITH &&)`,
  };
  return forms[key.kind] + (key.isDeferred ? ' DEFERRABLE INITIALLY DEFERRED' : '');
}

function createTable({ id, keys, values, references, isPartitioned }: Table, index: number) {
  const define = (columns: readonly KeyColumn[], isRequired: boolean) =>
    columns.map(
      (each) => `${each.id} ${each.counter ?? each.type.sql}${isRequired ? ' NOT NULL' : ''}`,
    );
  const parts = [
    `${TENANT}, mark int NOT NULL, amount int NOT NULL`,
    ...keys.flatMap((key) => define(key.columns, !key.isNullable)),
    ...references.flatMap((each) => define(each.columns, each.isRequired)),
    ...values.map((each) => `${each.id} ${each.type.sql}`),
    // MySQL's dump rounds a FLOAT, but not this copy of it.
    ...values.flatMap((each, at) =>
      each.type.sql === 'float' ? `wide${at} double GENERATED ALWAYS AS (${each.id}) STORED` : [],
    ),
    ...(index % 4 === 1 ? ['twice int GENERATED ALWAYS AS (mark * 2) STORED'] : []),
    ...keys.map(keyOf),
  ];
  const create = `CREATE TABLE ${id} (${parts.join(', ')})`;
  if (!isPartitioned) return [create];
  return [
    `${create} PARTITION BY HASH (${keys[0]?.columns[0]?.id})`,
    ...[0, 1].map(
      (rest) =>
        `CREATE TABLE t${index}_part${rest} PARTITION OF ${id} FOR VALUES WITH (MODULUS 2, REMAINDER ${rest})`,
    ),
  ];
}

function createTriggers({ engine }: Schema, { id, trigger }: Table, index: number): string[] {
  if (!trigger) return [];
  const isPostgres = engine === 'postgres';
  const events =
    trigger === 'counts' ? ['BEFORE INSERT', 'BEFORE UPDATE'] : ['AFTER INSERT', 'AFTER DELETE'];
  return events.map((event, at) => {
    const row = event.endsWith('DELETE') ? 'OLD' : 'NEW';
    const body =
      trigger === 'counts'
        ? 'SET NEW.amount = NEW.amount + 1'
        : `INSERT INTO audit VALUES (${row}.tenant, ${row}.mark, '${event}')`;
    return `CREATE TRIGGER app${index}_${at} ${event} ON ${id} FOR EACH ROW ${isPostgres ? `EXECUTE FUNCTION ${trigger}()` : body}`;
  });
}

export function statementsOf(schema: Schema): string[] {
  const { engine, tables, sequences } = schema;
  return [
    ...(engine === 'postgres' ? [...POSTGRES_TYPES, ...POSTGRES_FUNCTIONS] : []),
    ...sequences.map(({ name, options }) => `CREATE SEQUENCE ${name} ${options}`),
    `CREATE TABLE audit (${TENANT}, mark int, event varchar(20))`,
    ...tables.flatMap(createTable),
    ...tables.flatMap((table, index) => {
      const added = table.references.map(foreignKeyOf);
      if (table.check !== undefined) added.push(checkOf(table, index));
      return added.length > 0 ? `ALTER TABLE ${table.id} ADD ${added.join(', ADD ')}` : [];
    }),
    ...tables.flatMap((table, index) => createTriggers(schema, table, index)),
  ];
}

export function migrationOf(schema: Schema) {
  return class CreateTables1700000000001 implements MigrationInterface {
    async up(runner: QueryRunner): Promise<void> {
      for (const statement of statementsOf(schema)) await runner.query(statement);
    }

    down(): Promise<void> {
      return Promise.reject(new Error('It cannot be undone'));
    }
  };
}

/** They name only the tenant column and the mark, since all writes are raw SQL. */
export function entitiesOf({ tables }: Schema): EntitySchema[] {
  return ['audit', ...tables.map(({ name }) => name)].map((tableName, index) => {
    const name = `Entity${index}`;
    const target = Object.defineProperty(class {}, 'name', { value: name });
    TenantColumn()(target.prototype, 'tenant');
    return new EntitySchema<{ mark: number; tenant: string }>({
      name,
      tableName,
      target,
      columns: { mark: { type: 'int', primary: true }, tenant: { type: 'varchar', length: 64 } },
    });
  });
}
