// Validates a `TenantRecord`. Its limits keep a record small, and free of values that a store could
// not return unchanged.

import { types } from 'node:util';
import { IsBoolean, IsDefined, Matches } from 'class-validator';
import { TENANT_ID, TENANT_ID_RULE } from './tenant-id';
import {
  isObject,
  Nested,
  NestedList,
  NestedMap,
  problemsOf,
  Rule,
  UNSAFE_KEYS,
} from './validation';

export const TENANT_LIMITS = Object.freeze({
  name: 200,
  description: 2_000,
  url: 2_048,
  identifier: 255,
  /** On SQLite it is a path. */
  database: 1_024,
  password: 2_048,
  replicas: 16,
  dataSources: 32,
  services: 256,
  settingsBytes: 64 * 1024,
  settingsDepth: 32,
});

export const STATUSES: readonly string[] = ['active', 'suspended', 'provisioning'];

// Lone surrogates too: no database stores them as they are.
const CONTROL = /[\p{Cc}\p{Cs}]/u;
const CONTROL_BUT_LAYOUT = /(?![\t\r\n])[\p{Cc}\p{Cs}]/u;

/** Unlike `@IsOptional()`, this does not let `null` through. */
function Optional(problem: (value: unknown) => string | undefined): PropertyDecorator {
  return Rule((value) => (value === undefined ? undefined : problem(value)));
}

function text(max: number, { mayBeEmpty = false, forbidden = CONTROL } = {}) {
  return (value: unknown): string | undefined => {
    if (typeof value !== 'string') return 'must be a string';
    if (value.length > max) return `must be at most ${max} characters long`;
    if (!mayBeEmpty && !value.trim()) return 'must not be empty';
    return forbidden.test(value) ? 'must not hold control characters' : undefined;
  };
}

function oneOf(...choices: string[]) {
  return (value: unknown) =>
    choices.includes(value as string) ? undefined : `must be one of: ${choices.join(', ')}`;
}

function atMost(max: number) {
  return (value: unknown) =>
    typeof value === 'object' && Object.keys(value ?? {}).length > max
      ? `must have at most ${max} entries`
      : undefined;
}

function positiveNumber(value: unknown): string | undefined {
  return Number.isFinite(value) && (value as number) > 0 ? undefined : 'must be a positive number';
}

function date(value: unknown): string | undefined {
  return types.isDate(value) && !Number.isNaN(value.getTime()) ? undefined : 'must be a Date';
}

function names(max: number) {
  const name = text(TENANT_LIMITS.identifier);
  return (value: unknown) =>
    Array.isArray(value) && value.length <= max && !value.some(name)
      ? undefined
      : `must be an array of at most ${max} names`;
}

function sourceNames(value: unknown): string | undefined {
  return isObject(value) && Object.keys(value).some(text(TENANT_LIMITS.identifier))
    ? 'must have data source names as its keys'
    : atMost(TENANT_LIMITS.dataSources)(value);
}

function settings(value: unknown): string | undefined {
  if (!isObject(value)) return 'must be an object';
  let json: string;
  try {
    json = JSON.stringify(value);
  } catch {
    return 'must be JSON data, with no cycle and no bigint';
  }
  return Buffer.byteLength(json) > TENANT_LIMITS.settingsBytes
    ? `must be at most ${TENANT_LIMITS.settingsBytes / 1024} KB as JSON`
    : jsonProblem(value, TENANT_LIMITS.settingsDepth);
}

/** Finds a value that would not survive a round trip through a store. */
function jsonProblem(value: unknown, depthLeft: number): string | undefined {
  if (typeof value === 'string') return value.includes('\0') ? 'must not hold NUL' : undefined;
  if (value === null || value === undefined) return undefined;
  if (typeof value === 'boolean' || Number.isFinite(value)) return undefined;
  if (!Array.isArray(value) && Object.prototype.toString.call(value) !== '[object Object]') {
    return 'must hold only strings, finite numbers, booleans, null, arrays and objects';
  }
  if (depthLeft === 0) return `must be nested at most ${TENANT_LIMITS.settingsDepth} deep`;
  for (const [key, item] of Object.entries(value)) {
    if (UNSAFE_KEYS.includes(key)) return `must not have the key "${key}"`;
    const problem = jsonProblem(key, 0) ?? jsonProblem(item, depthLeft - 1);
    if (problem) return problem;
  }
  return undefined;
}

export class ReplicaSchema {
  @Rule(text(TENANT_LIMITS.url)) url?: unknown;
  @Optional(positiveNumber) weight?: unknown;
}

class PlacementSchema {
  @Optional(oneOf('database', 'schema', 'row')) isolation?: unknown;
  @Optional(text(TENANT_LIMITS.database)) database?: unknown;
  @Optional(text(TENANT_LIMITS.identifier)) schema?: unknown;
  @Optional(text(TENANT_LIMITS.url)) url?: unknown;
  @Optional(text(TENANT_LIMITS.identifier)) username?: unknown;
  @Optional(text(TENANT_LIMITS.password, { mayBeEmpty: true })) password?: unknown;
  @Optional(text(TENANT_LIMITS.url)) adminUrl?: unknown;
  @Optional(atMost(TENANT_LIMITS.replicas)) @NestedList(ReplicaSchema) replicas?: unknown;
}

class ProvisioningSchema {
  @Rule(text(TENANT_LIMITS.identifier)) key?: unknown;
  @IsBoolean() adopt?: unknown;
  @Optional(names(TENANT_LIMITS.services)) started?: unknown;
  @Rule(names(TENANT_LIMITS.services)) ready?: unknown;
}

class TenantRecordSchema {
  @IsDefined({ message: '$property is required' })
  @Matches(TENANT_ID, { message: `$property must be a string of ${TENANT_ID_RULE}` })
  id?: unknown;

  @Optional(text(TENANT_LIMITS.name)) name?: unknown;

  @Optional(text(TENANT_LIMITS.description, { mayBeEmpty: true, forbidden: CONTROL_BUT_LAYOUT }))
  description?: unknown;

  @Optional(oneOf(...STATUSES)) status?: unknown;
  @Optional(sourceNames) @NestedMap(PlacementSchema) dataSources?: unknown;
  @Optional(settings) settings?: unknown;
  @Nested(ProvisioningSchema) provisioning?: unknown;
  @Optional(date) createdAt?: unknown;
  @Optional(date) updatedAt?: unknown;
}

/** Lists the ways in which `record` is not a valid `TenantRecord` within `TENANT_LIMITS`. */
export function tenantProblems(record: unknown, path: string): string[] {
  return problemsOf(TenantRecordSchema, record, path);
}
