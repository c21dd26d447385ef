// Checks the module's options at boot, and tenants' records when they are given. All problems are
// reported at once, each with its path.

import { IsBoolean, IsObject, IsOptional, IsString, Matches } from 'class-validator';
import { settingsProblems } from '../context/tenant-settings';
import { sourceProblems } from '../placement/source-options';
import type { TenantRecord } from '../tenants/tenant';
import { tenantProblems } from '../tenants/tenant-record.schema';
import { isMoveEntry } from '../tenants/unfinished-moves';
import {
  Count,
  Fits,
  isFunction,
  isObject,
  Nested,
  pathTo,
  problemsOf,
  Rule,
  throwIfProblems,
} from '../tenants/validation';
import type { TenancyOptions } from './tenancy-options';

class CacheSchema {
  @Count(1) max?: unknown;
  @Count(1) ttlMs?: unknown;
  @Count(0) staleMs?: unknown;
}

class SigningSchema {
  @Rule((keys) =>
    Array.isArray(keys) &&
    keys.length > 0 &&
    keys.length <= 8 &&
    keys.every((key) => typeof key === 'string' && key.length >= 32)
      ? undefined
      : 'must be 1-8 secrets of 32 characters or more',
  )
  keys?: unknown;
  @IsOptional() @IsBoolean() required?: unknown;
}

class OptionsSchema {
  @Nested(SigningSchema) signing?: unknown;
  @Fits(
    (value) => Array.isArray(value) && value.every(isFunction),
    "must be an array of functions, such as [fromHeader('x-tenant-id')]",
  )
  resolvers?: unknown;
  @Fits((value) => value === 'none' || isFunction(value), "must be a function, or 'none'")
  authorize?: unknown;
  @Fits(
    (value) =>
      Array.isArray(value) || (isObject(value) && isFunction(value.get) && isFunction(value.list)),
    'must be an array of tenants, or a TenantStore with get() and list()',
  )
  tenants?: unknown;
  @Nested(CacheSchema) tenantCache?: unknown;
  @IsOptional() @IsObject() dataSources?: unknown;
  @IsOptional() @IsBoolean() lenient?: unknown;
  @Count(1) connectionBudget?: unknown;
  @Count(1) provisioningConcurrency?: unknown;
  @Count(0) shutdownTimeoutMs?: unknown;
  @IsOptional() @Matches(/^[\w-]{1,64}$/) consistencyCookie?: unknown;
  @IsOptional() @Matches(/^[\w.-]{1,64}$/) service?: unknown;
  @IsOptional() @IsBoolean() sharedAccounts?: unknown;
  @IsOptional() @IsBoolean() followDrops?: unknown;
  @IsOptional() @IsString() fleetDataSource?: unknown;
  @Fits(isFunction, 'must be a function') actor?: unknown;
  @Fits(isFunction, 'must be a function') place?: unknown;
  @Fits(isFunction, 'must be a function') seed?: unknown;
  @Fits(isFunction, 'must be a class') settings?: unknown;
}

/**
 * What is wrong with a tenant's record in this app.
 * @param optionsOf Gives a data source's options, if this app has it.
 */
export function recordProblems(
  options: TenancyOptions<never>,
  optionsOf: (source: string) => { isolation?: string } | undefined,
  record: unknown,
  path: string,
): string[] {
  const problems = tenantProblems(record, path);
  if (problems.length > 0) return problems;
  const { dataSources = {}, settings } = record as TenantRecord;
  for (const name of Object.keys(dataSources)) {
    const [source, at] = [optionsOf(name), pathTo(`${path}.dataSources`, name)];
    if (source && !source.isolation)
      problems.push(
        `${at} places the tenant in a source that all share. Give that source an isolation`,
      );
    // In a registry that services share, the name may be another service's.
    if (!source && options.service === undefined && !isMoveEntry(name))
      problems.push(`${at} names no data source of this app. Correct the name`);
  }
  return options.settings
    ? [...problems, ...settingsProblems(options.settings, settings, `${path}.settings`)]
    : problems;
}

function crossProblems(options: TenancyOptions<never>): string[] {
  const { resolvers, authorize, tenants, dataSources = {} } = options;
  const problems = Object.entries(dataSources).flatMap(([name, source]) =>
    sourceProblems(name, source, tenants !== undefined),
  );
  if (resolvers && !authorize) {
    problems.push(
      "authorize is required with resolvers, since a client can name any tenant. Give a function that checks membership, or 'none' if something else has",
    );
  }
  if (resolvers && !tenants)
    problems.push('tenants is required with resolvers. Give a list, or a TenantStore');
  if (!tenants && Object.keys(dataSources).length === 0)
    problems.push('dataSources is required. Give at least the one named default');
  if (!Array.isArray(tenants) || problems.length > 0) return problems;
  const optionsOf = (name: string) =>
    Object.hasOwn(dataSources, name) ? dataSources[name] : undefined;
  return tenants.flatMap((record, index) =>
    recordProblems(options, optionsOf, record, `tenants[${index}]`),
  );
}

export function checkOptions(options: TenancyOptions<never>): void {
  const problems =
    isObject(options) && 'type' in options
      ? ["these are a data source's options. Give them as { dataSources: { default: options } }"]
      : problemsOf(OptionsSchema, options, '');
  throwIfProblems(
    'The options of TenancyModule are wrong',
    problems.length > 0 ? problems : crossProblems(options),
  );
}
