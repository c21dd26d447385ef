import { Entity, type MigrationInterface, PrimaryColumn, type QueryRunner } from 'typeorm';
// By path, since app-process.ts loads this outside Jest.
import { TenantColumn } from '../../libs/tenancy/src';

@Entity()
export class Note {
  @TenantColumn({ length: 64 }) tenantId: string;
  @PrimaryColumn({ length: 100 }) text: string;
}

type Step = string | string[] | ((runner: QueryRunner) => Promise<unknown>);

async function perform(step: Step, runner: QueryRunner): Promise<void> {
  if (typeof step === 'function') await step(runner);
  else for (const sql of [step].flat()) await runner.query(sql);
}

export const nameOf = (order: number) => `Step${1_700_000_000_000 + order}`;

export function migration(order: number, up: Step, down: Step = [], transaction?: boolean) {
  return class implements MigrationInterface {
    name = nameOf(order);
    transaction = transaction;
    up = (runner: QueryRunner) => perform(up, runner);
    down = (runner: QueryRunner) => perform(down, runner);
  };
}

export const CreateNotes = migration(
  1,
  async (runner) => {
    const [tenantId, text] = ['tenantId', 'text'].map((name) =>
      runner.dataSource.driver.escape(name),
    );
    await runner.query(
      `CREATE TABLE note (${tenantId} varchar(64) NOT NULL, ${text} varchar(100) NOT NULL PRIMARY KEY)`,
    );
  },
  'DROP TABLE note',
);

export const AddStars = migration(
  2,
  'ALTER TABLE note ADD stars int NOT NULL DEFAULT 5',
  'ALTER TABLE note DROP COLUMN stars',
);

/** The schema or database that a migration is running in, as the server reports it. */
export async function placementOf(runner: QueryRunner): Promise<string> {
  const isPostgres = runner.dataSource.options.type === 'postgres';
  const place = isPostgres ? "current_database() || '/' || current_schema()" : 'DATABASE()';
  const [row] = await runner.query(`SELECT ${place} AS place`);
  return row.place;
}
