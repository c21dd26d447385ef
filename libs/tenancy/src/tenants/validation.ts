// Validates options and tenant records with class-validator, and words each problem as a sentence
// that starts with its path. No problem repeats a value, which may be a secret.

import {
  getMetadataStorage,
  IsInt,
  IsOptional,
  Max,
  Min,
  ValidateBy,
  validateSync,
} from 'class-validator';
import { closest, distance } from 'fastest-levenshtein';
import { MAX_TIMER_MS } from '../deadline';
import { TenancyError } from '../errors';

type Schema = new () => object;
type NestedCheck = (value: unknown, path: string) => string[];

const NESTED = 'tenancyNested';
const MAX_PROBLEMS = 50;
const MAX_KEY_SHOWN = 64;

/** Keys that, once copied or looked up, would reach an object's prototype. */
export const UNSAFE_KEYS: readonly string[] = ['__proto__', 'constructor', 'prototype'];

/**
 * Checks `value` against the decorators of `Schema`. Returns at most 50 problems, whose paths start
 * with `path`. With `strict`, an undeclared key is a problem too.
 */
export function problemsOf(
  Schema: Schema,
  value: unknown,
  path: string,
  { strict = true }: { strict?: boolean } = {},
): string[] {
  if (!isObject(value)) return [`${path || 'the value'} must be an object`];
  const rules = getMetadataStorage().getTargetValidationMetadatas(Schema, '', false, false);
  const known = new Set(rules.map((rule) => rule.propertyName));

  // Only declared keys are copied, so no input can replace `constructor` or the prototype.
  const instance = new Schema() as Record<string, unknown>;
  for (const key of known) if (value[key] !== undefined) instance[key] = value[key];
  const errors = validateSync(instance, { stopAtFirstError: true, forbidUnknownValues: false });
  const problems = errors.flatMap(({ property, constraints = {} }) =>
    Object.values(constraints).map((message) => withPath(message, property, path)),
  );

  if (strict) {
    const unknown = Object.keys(value).filter((key) => !known.has(key));
    for (const key of unknown.slice(0, MAX_PROBLEMS)) {
      problems.push(`${pathTo(path, key)} is not a known key${suggestion(key, [...known])}`);
    }
  }
  for (const { name, propertyName, constraints } of rules) {
    if (name !== NESTED || value[propertyName] === undefined) continue;
    if (errors.some(({ property }) => property === propertyName)) continue;
    const check = constraints[0] as NestedCheck;
    problems.push(...check(value[propertyName], pathTo(path, propertyName)));
  }
  return problems.slice(0, MAX_PROBLEMS);
}

/** Throws one error that lists the first 20 problems, if there are any. */
export function throwIfProblems(
  subject: string,
  problems: string[],
  code: 'OPTIONS_INVALID' | 'TENANT_INVALID' | 'ISOLATION_UNSAFE' = 'OPTIONS_INVALID',
): void {
  if (problems.length === 0) return;
  const shown = problems.slice(0, 20).map((problem) => `\n  - ${problem}`);
  const more =
    problems.length > shown.length ? `\n  and ${problems.length - shown.length} more` : '';
  throw new TenancyError(code, `${subject}:${shown.join('')}${more}`);
}

/** An object that fits `Schema`. Optional unless also marked `@IsDefined()`. */
export function Nested(Schema: Schema): PropertyDecorator {
  return nested((value, path) => problemsOf(Schema, value, path));
}

/** An array of objects that fit `Schema`. Optional unless also marked `@IsDefined()`. */
export function NestedList(Schema: Schema): PropertyDecorator {
  return nested((value, path) => {
    if (!Array.isArray(value)) return [`${path} must be an array`];
    return firstProblems(value.entries(), ([index, item]) =>
      problemsOf(Schema, item, pathTo(path, index)),
    );
  });
}

/** An object whose values fit `Schema`. Optional unless also marked `@IsDefined()`. */
export function NestedMap(Schema: Schema, options?: { strict?: boolean }): PropertyDecorator {
  return nested((value, path) => {
    if (!isObject(value) || value instanceof Map) return [`${path} must be an object`];
    return firstProblems(Object.entries(value), ([key, item]) =>
      UNSAFE_KEYS.includes(key)
        ? [`${pathTo(path, key)} is a reserved name; choose another`]
        : problemsOf(Schema, item, pathTo(path, key), options),
    );
  });
}

/**
 * A custom rule. `problem` returns the words that follow the property's name, or nothing if valid.
 */
export function Rule(problem: (value: unknown) => string | undefined): PropertyDecorator {
  return ValidateBy({
    name: 'tenancyRule',
    validator: {
      validate: (value) => problem(value) === undefined,
      defaultMessage: (args) => `$property ${problem(args?.value)}`,
    },
  });
}

/** A value that is given must pass `fits`. Unlike `@IsOptional()`, this checks `null` too. */
export function Fits(fits: (value: unknown) => boolean, problem: string): PropertyDecorator {
  return Rule((value) => (value === undefined || fits(value) ? undefined : problem));
}

/** An optional whole number from `min`, small enough for a timer. */
export function Count(min: number): PropertyDecorator {
  return (target, key) => {
    for (const rule of [IsOptional(), IsInt(), Min(min), Max(MAX_TIMER_MS)]) rule(target, key);
  };
}

export function isFunction(value: unknown): boolean {
  return typeof value === 'function';
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Stores the check in class-validator's metadata, where `problemsOf` finds and runs it. */
function nested(check: NestedCheck): PropertyDecorator {
  return ValidateBy({ name: NESTED, constraints: [check], validator: { validate: () => true } });
}

function firstProblems<T>(items: Iterable<T>, check: (item: T) => string[]): string[] {
  const problems: string[] = [];
  for (const item of items) if (problems.push(...check(item)) >= MAX_PROBLEMS) break;
  return problems;
}

function withPath(message: string, property: string, path: string): string {
  const subject = pathTo(path, property);
  for (const lead of ['', 'each value in ']) {
    const start = `${lead}${property} `;
    if (message.startsWith(start)) return `${lead}${subject} ${message.slice(start.length)}`;
  }
  return `${subject} ${message}`;
}

export function pathTo(path: string, key: string | number): string {
  if (typeof key === 'number') return `${path}[${key}]`;
  if (key.length <= MAX_KEY_SHOWN && /^[\w$-]+$/.test(key)) return path ? `${path}.${key}` : key;
  // Such a key may be a mistyped `password=...` line or a URL, so only its first word is shown.
  return `${path}["${/^[\w.-]*/.exec(key.slice(0, MAX_KEY_SHOWN))?.[0]}..."]`;
}

function suggestion(key: string, known: string[]): string {
  if (known.length === 0) return '';
  const typed = key.slice(0, MAX_KEY_SHOWN).toLowerCase();
  const lowered = known.map((name) => name.toLowerCase());
  const nearest = closest(typed, lowered);
  return distance(typed, nearest) <= Math.max(2, typed.length / 3)
    ? `; did you mean "${known[lowered.indexOf(nearest)]}"?`
    : `; use one of: ${known.join(', ')}`;
}
