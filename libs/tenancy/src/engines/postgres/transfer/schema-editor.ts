// Changes a tenant's own schema or database on PostgreSQL while a move or an import fills it.
import type { TableName } from '../../transfer/tables';
import type { LiftedConstraint, SchemaEditor } from '../../transfer/transfer-engine';
import { IS_OWNED, jsonRows, relations, tableName } from '../inventory';
import { identifier } from '../quoting';
import { materializedViewsOver } from './materialized-views';
import { type PostgresReader, refreshing } from './postgres-reader';

const wasValid = ({ definition }: LiftedConstraint) => !definition.endsWith(' NOT VALID');

export function postgresSchemaEditor(reader: PostgresReader): SchemaEditor {
  const { placement } = reader.link;
  const views = `${relations(placement, 'm')} AND ${IS_OWNED}`;

  async function alter(
    constraints: readonly LiftedConstraint[],
    change: (name: string, constraint: LiftedConstraint) => string,
  ): Promise<void> {
    for (const each of constraints)
      await reader.sql(
        `ALTER TABLE ${reader.fullName(each.table)} ${change(identifier(each.name), each)}`,
      );
  }

  return {
    async addPartitions(partitions) {
      for (const each of partitions)
        await reader.sql(
          `CREATE TABLE ${reader.fullName(each)} PARTITION OF ${reader.fullName(each.parent)} ${each.bounds}`,
        );
    },

    lift: (constraints) => alter(constraints, (name) => `DROP CONSTRAINT IF EXISTS ${name}`),
    restore: (constraints) =>
      alter(
        constraints,
        (name, each) =>
          `ADD CONSTRAINT ${name} ${each.definition}${wasValid(each) ? ' NOT VALID' : ''}`,
      ),
    validate: (constraints) =>
      alter(constraints.filter(wasValid), (name) => `VALIDATE CONSTRAINT ${name}`),

    // Each refresh writes the view's row of `pg_class`, also a concurrent one.
    lastRefresh: async () =>
      String(await reader.values([`SELECT array_agg(c.xmin::text ORDER BY c.oid) ${views}`])),

    viewsOver: (tables) => materializedViewsOver(reader, tables),

    async refreshViews() {
      const found = await jsonRows<TableName>(
        reader.sql,
        `SELECT ${tableName(placement, 'c')} ${views} ORDER BY c.oid`,
      );
      for (const view of found) await reader.sql(refreshing(reader.fullName(view)).join(';'));
    },
  };
}
