// Answers `log()` of an injected `DataSource`'s schema builder as the admin role. The runtime role
// may not see the tables, and the library's defaults would show as differences.

import type { DataSource, Driver } from 'typeorm';

type SchemaBuilder = ReturnType<Driver['createSchemaBuilder']>;
export type SchemaLog = Awaited<ReturnType<SchemaBuilder['log']>>;

/** @param logOfCurrent Gives the `log` for the current tenant's placement. */
export function replaceSchemaLog(
  { driver }: DataSource,
  logOfCurrent: () => () => Promise<SchemaLog>,
): void {
  const create = Reflect.get(driver, 'createSchemaBuilder');
  // Pinned drivers inherit this method, and an admin session's must keep TypeORM's own.
  driver.createSchemaBuilder = function (this: Driver): SchemaBuilder {
    const builder = create.call(this);
    return this === driver ? Object.assign(builder, { log: logOfCurrent() }) : builder;
  };
}
