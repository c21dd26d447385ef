// The options of a data source, and the check that refuses wrong ones at boot. TypeORM's own options
// pass it; source-warnings.ts finds those that have no effect.

import { ArrayMaxSize, IsArray, IsBoolean, IsIn, IsOptional, IsString } from 'class-validator';
import { distance } from 'fastest-levenshtein';
import type { DataSourceOptions } from 'typeorm';
import { engineFor } from '../engines/engine-for';
import type { PoolOptions } from '../pools/pool-options';
import type { ReplicaStrategy } from '../pools/replica-set';
import type { Isolation, ReplicaOptions } from '../tenants/tenant';
import { ReplicaSchema, TENANT_LIMITS } from '../tenants/tenant-record.schema';
import {
  Count,
  isObject,
  Nested,
  NestedList,
  pathTo,
  problemsOf,
  Rule,
} from '../tenants/validation';

/** The options that this library adds to TypeORM's. Times are in milliseconds. */
export interface RoutingOptions {
  /** A native or JDBC URL. */
  url?: string;
  /**
   * How tenants are kept apart. Default: they are not; all share the data source, with or without a
   * tenant.
   */
  isolation?: Isolation;
  /** The URL of the role that runs DDL. Default: `url`. */
  adminUrl?: string;
  /** The URL of a role that may read all row tenants, for `acrossTenants()`. Default: off. */
  reportingUrl?: string;
  /** Migrations of `@SharedEntity()` tables: run once, before the tenants' own. */
  sharedMigrations?: DataSourceOptions['migrations'];
  /** MySQL: the tables with no entity that every row tenant may read in full. Default: none. */
  lookupTables?: string[];
  /**
   * The tables, columns, keys and indexes that may differ between tenants, such as `acme_report`,
   * `orders.legacy_code` or `import_*`. Migrations and `doctor` do not compare them.
   */
  allowedDrift?: string[];
  /** Adds the entities of `TypeOrmModule.forFeature()`. Default: false. */
  autoLoadEntities?: boolean;
  /** Up to 16 replicas, which serve `@ReadOnly()` methods. Default: none. */
  replicas?: ReplicaOptions[];
  /**
   * How a replica is chosen. Default: `weighted`, which is round-robin while all weights are equal.
   */
  replicaStrategy?: ReplicaStrategy;
  /** How far behind, in ms, a replica may be and still serve. Default: 30,000. */
  maxLag?: number;
  /** How often replicas are checked. Default: 1,000. */
  replicaCheckIntervalMs?: number;
  /** Where reads go when no replica is fit. Default: `primary`. */
  whenNoReplica?: 'primary' | 'fail';
  /** Sends plain ORM reads outside a transaction to replicas, with no decorator. Default: false. */
  splitReads?: boolean;
  /** Has the database cancel a statement that runs for longer. Default: none. */
  statementTimeoutMs?: number;
  /** PostgreSQL: how many SELECTs each connection keeps prepared. 0 turns that off. Default: 200. */
  preparedStatements?: number;
  /** Limits and time-outs of the data source's pools. Their size is `poolSize`. */
  pool?: PoolOptions;
}

/**
 * The options of one data source: TypeORM's own, and this library's.
 *
 * @example
 * ```ts
 * const orders: TenancyDataSourceOptions = {
 *   type: 'postgres',
 *   url: 'postgres://app@primary/shop',
 *   replicas: [{ url: 'postgres://app@replica/shop' }],
 *   isolation: 'schema',
 * };
 * ```
 */
export type TenancyDataSourceOptions = Partial<DataSourceOptions> & RoutingOptions;

const SQL_DRIVERS = [
  'postgres',
  'mysql',
  'mariadb',
  'better-sqlite3',
  'sqlite',
  'mssql',
  'cockroachdb',
  'oracle',
  'sap',
  'spanner',
  'aurora-mysql',
  'aurora-postgres',
];
const SOURCE_NAME = /^[A-Za-z0-9_-]{1,40}$/;

class PoolSchema {
  @Count(0) min?: unknown;
  @Count(1) maxPerTenant?: unknown;
  @Count(1) maxSchemas?: unknown;
  @Count(1) waitTimeoutMs?: unknown;
  @Count(0) idleTimeoutMs?: unknown;
  @Count(1) maxLifetimeMs?: unknown;
  @Count(0) validateAfterMs?: unknown;
}

export const POOL_OPTIONS: readonly (keyof PoolOptions)[] = [
  'min',
  'maxPerTenant',
  'maxSchemas',
  'waitTimeoutMs',
  'idleTimeoutMs',
  'maxLifetimeMs',
  'validateAfterMs',
];

function strategyProblem(value: unknown): string | undefined {
  const known = [undefined, 'round-robin', 'weighted', 'least-busy'].includes(value as string);
  return known || typeof value === 'function'
    ? undefined
    : 'must be round-robin, weighted, least-busy or a function';
}

function extraProblem(value: unknown): string | undefined {
  const key = ['connectionString', 'uri'].find((name) => isObject(value) && name in value);
  return key && `must not hold ${key}, which would override the routing. Put it in url`;
}

class SourceSchema {
  @IsIn(SQL_DRIVERS) type?: unknown;
  @IsOptional() @IsString() url?: unknown;
  @IsOptional() @IsString() adminUrl?: unknown;
  @IsOptional() @IsString() reportingUrl?: unknown;
  @IsOptional() @IsString({ each: true }) @IsArray() lookupTables?: unknown;
  @IsOptional() @IsString({ each: true }) @IsArray() allowedDrift?: unknown;
  @Rule((value) =>
    [undefined, 'database', 'schema', 'row'].includes(value as string)
      ? undefined
      : 'must be database, schema or row; leave it out for a source that all tenants share',
  )
  isolation?: unknown;
  @IsOptional()
  @ArrayMaxSize(TENANT_LIMITS.replicas)
  @IsArray()
  @NestedList(ReplicaSchema)
  replicas?: unknown;
  @Rule(strategyProblem) replicaStrategy?: unknown;
  @IsOptional() @IsIn(['primary', 'fail']) whenNoReplica?: unknown;
  @IsOptional() @IsBoolean() splitReads?: unknown;
  @IsOptional() @IsBoolean() autoLoadEntities?: unknown;
  @IsOptional() @IsBoolean() synchronize?: unknown;
  @IsOptional() @IsBoolean() migrationsRun?: unknown;
  @Count(0) maxLag?: unknown;
  @Count(10) replicaCheckIntervalMs?: unknown;
  @Count(1) statementTimeoutMs?: unknown;
  @Count(0) preparedStatements?: unknown;
  @Count(1) poolSize?: unknown;
  @Nested(PoolSchema) pool?: unknown;
  @Rule(extraProblem) extra?: unknown;
  @Rule((value) =>
    value ? 'is not used here. Put the primary in url, and list the others in replicas' : undefined,
  )
  replication?: unknown;
}

export const ROUTING_OPTIONS: readonly (keyof RoutingOptions)[] = [
  'url',
  'isolation',
  'adminUrl',
  'reportingUrl',
  'sharedMigrations',
  'lookupTables',
  'allowedDrift',
  'autoLoadEntities',
  'replicas',
  'replicaStrategy',
  'maxLag',
  'replicaCheckIntervalMs',
  'whenNoReplica',
  'splitReads',
  'statementTimeoutMs',
  'pool',
];

/**
 * Keys that look like a misspelt option. A misspelt `isolation` would make all tenants share data.
 */
function nearMisses(options: object, path: string): string[] {
  return Object.keys(options).flatMap((key) => {
    const isNear = (name: string) =>
      name !== key &&
      distance(name.toLowerCase(), key.toLowerCase()) <= Math.floor(name.length / 4.5);
    const meant = ROUTING_OPTIONS.find(isNear);
    return meant ? [`${pathTo(path, key)} is not a known key; did you mean "${meant}"?`] : [];
  });
}

export function sourceProblems(name: string, given: unknown, hasTenants: boolean): string[] {
  const path = pathTo('dataSources', name);
  if (name === 'primary' || name === 'replica')
    return [`${path} has a reserved name; choose another`];
  if (!SOURCE_NAME.test(name)) return [`${path} must be named with 1-40 of A-Z a-z 0-9 _ -`];
  const problems = problemsOf(SourceSchema, given, path, { strict: false });
  if (isObject(given)) problems.push(...nearMisses(given, path));
  if (problems.length > 0) return problems;

  const {
    type = '',
    isolation,
    statementTimeoutMs,
    preparedStatements,
  } = given as TenancyDataSourceOptions;
  const { isolations, supportedOptions } = engineFor(type);
  if (isolation && !isolations.includes(isolation)) {
    problems.push(
      `${path}.isolation is "${isolation}", which ${type} cannot enforce. Use "database"`,
    );
  }
  if (isolation && !hasTenants)
    problems.push(`${path}.isolation needs tenants. Add the tenants option`);
  if (preparedStatements && !supportedOptions.includes('preparedStatements'))
    problems.push(`${path}.preparedStatements works on PostgreSQL only. Leave it out`);
  if (statementTimeoutMs && !supportedOptions.includes('statementTimeoutMs')) {
    problems.push(
      `${path}.statementTimeoutMs works on PostgreSQL and MySQL only. Use the driver's own option`,
    );
  }
  return problems;
}
