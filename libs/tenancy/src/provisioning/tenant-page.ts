// The options and the result of `TenantManager.page()`.

import { IsIn, IsInt, IsOptional, IsString, Max, MaxLength, Min } from 'class-validator';
import type { TenantStatus } from '../tenants/tenant';
import { STATUSES } from '../tenants/tenant-record.schema';
import type { TenantPageQuery } from '../tenants/tenant-store';
import { problemsOf, throwIfProblems } from '../tenants/validation';
import type { TenantDetails } from './tenant-details';

export const PAGE_LIMITS = Object.freeze({
  search: 200,
  defaultPage: 50,
  page: 500,
  offset: 1_000_000_000,
});

/** Options of `TenantManager.page()`. */
export interface TenantPageOptions {
  /** A part of the id or the name, matched ignoring case. */
  search?: string;
  /** Default: any. */
  status?: TenantStatus;
  /** How many tenants to skip. Default: 0. */
  offset?: number;
  /** The most tenants to return, up to 500. With 0, it only counts. Default: 50. */
  limit?: number;
}

/** What `TenantManager.page()` returns. */
export interface TenantPage {
  /** The page's tenants. */
  items: TenantDetails[];
  /** How many tenants match, on all pages. */
  total: number;
}

class PageSchema {
  @IsOptional() @MaxLength(PAGE_LIMITS.search) @IsString() search?: unknown;
  @IsOptional() @IsIn(STATUSES) status?: unknown;
  @IsOptional() @Max(PAGE_LIMITS.offset) @Min(0) @IsInt() offset?: unknown;
  @IsOptional() @Max(PAGE_LIMITS.page) @Min(0) @IsInt() limit?: unknown;
}

export function pageQueryOf(options: TenantPageOptions): TenantPageQuery {
  throwIfProblems(
    'TenantManager.page() was given wrong options',
    problemsOf(PageSchema, options, 'options'),
  );
  const { search, status, offset, limit } = options;
  return {
    search,
    status: status ?? undefined,
    offset: offset ?? 0,
    limit: limit ?? PAGE_LIMITS.defaultPage,
  };
}
