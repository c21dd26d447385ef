// The options of `@ForEachTenant()`, with their checks and defaults.

import { IsOptional, Matches } from 'class-validator';
import { TenancyError } from '../errors';
import { Count, isObject, problemsOf, throwIfProblems } from '../tenants/validation';

/** How instances share a `@ForEachTenant()` job. Times are in milliseconds. */
export interface OnceOptions {
  /** What instances know the job by. Default: its class and method. */
  name?: string;
  /** Other instances' calls within this time of a run's start belong to that run. Default: 30,000. */
  windowMs?: number;
  /** How long an instance may be silent before others take its tenants. Default: 15,000. */
  leaseMs?: number;
}

export type OncePlan = OnceOptions & Required<Omit<OnceOptions, 'name'>>;

export interface ForEachPlan {
  readonly concurrency: number;
  readonly once: OncePlan | undefined;
}

class OnceSchema {
  @IsOptional() @Matches(/^[\w.:-]{1,100}$/) name?: unknown;
  @Count(1) windowMs?: unknown;
  @Count(1_000) leaseMs?: unknown;
}

export function forEachPlan(concurrency: number, once: boolean | OnceOptions): ForEachPlan {
  if (!Number.isInteger(concurrency) || concurrency < 1) {
    throw new TenancyError(
      'OPTIONS_INVALID',
      '@ForEachTenant(): concurrency must be a whole number from 1.',
    );
  }
  if (once === false) return { concurrency, once: undefined };
  const given = once === true ? {} : once;
  throwIfProblems(
    '@ForEachTenant() was given wrong options',
    isObject(given)
      ? problemsOf(OnceSchema, given, 'once')
      : ['once must be true, false or an object'],
  );
  const { name, windowMs, leaseMs } = given;
  return { concurrency, once: { name, windowMs: windowMs ?? 30_000, leaseMs: leaseMs ?? 15_000 } };
}
