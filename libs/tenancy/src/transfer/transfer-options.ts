// The public options and results of `TenantTransfer`, and the checks of those options.

import { IsBoolean, IsObject, IsOptional } from 'class-validator';
import type { TenantRecord } from '../tenants/tenant';
import { Count, Fits, isFunction, problemsOf, throwIfProblems } from '../tenants/validation';

/** How far a move, an export or an import has come. */
export interface TransferProgress {
  /** The data source's name. */
  readonly dataSource: string;
  /**
   * A move takes these steps in order, and goes back from `paused` to `catchingUp` if the pause gets
   * too long. An export or an import only has `copying`.
   */
  readonly step:
    'preparing' | 'copying' | 'verifying' | 'catchingUp' | 'paused' | 'switching' | 'cleaningUp';
  /** The rows that have been copied so far. */
  readonly rows: number;
  /** The rows that there are to copy. */
  readonly totalRows: number;
}

/** The options that a move, an export and an import all take. */
export interface TransferOptions {
  /** Called at each step, and as rows are copied. If it throws, the work is cancelled. */
  onProgress?: (progress: TransferProgress) => void;
  /** Cancels the work, and undoes it. A move that has come to `switching` finishes. */
  signal?: AbortSignal;
}

/** Options of `TenantTransfer.move()`. */
export interface MoveOptions extends TransferOptions {
  /** Delete the data in the old placement after the switch. Default: false. */
  dropOld?: boolean;
  /** How long the tenant's statements may be held up, in ms. Default: 1,000. */
  maxPauseMs?: number;
  /** Only check the move, and count its rows. */
  dryRun?: boolean;
}

/** What happened to a tenant in one data source. */
export interface MoveResult {
  /** The data source's name. */
  dataSource: string;
  /** `current`: it was in that placement already. `pending` is what a dry run says for `moved`. */
  status: 'moved' | 'current' | 'pending';
  /** The tenant's tables, and how many rows each had when the move began. */
  tables: { name: string; rows: number }[];
  /** How long the tenant's statements were held up for the switch, in ms. */
  pauseMs: number;
  /** Whether the old placement's data was deleted. */
  droppedOld: boolean;
  /** Why something is left for `cleanUp()`. The tenant is served from its new placement. */
  warning?: string;
}

/** Options of `TenantTransfer.cleanUp()`. */
export interface CleanUpOptions {
  /** Also delete the data that earlier moves have kept. Default: false. */
  dropOld?: boolean;
  /** The old placements, as a record's `dataSources`. Those with default names are found without. */
  old?: TenantRecord['dataSources'];
  /** With `dropOld`: delete old data that its move could not find equal to the copy too. Default: false. */
  force?: boolean;
}

/** What `TenantTransfer.cleanUp()` did in one data source. */
export interface CleanUpResult {
  /** The data source's name. */
  dataSource: string;
  /** An interrupted move was `finished` or `undone`, or an old placement's data was `dropped`. */
  status: 'finished' | 'undone' | 'dropped';
  /** The placement whose data was dropped, such as `schema in shop.tenant_acme`. */
  placement?: string;
}

/** Options of `TenantTransfer.import()`. */
export interface ImportOptions extends TransferOptions {
  /** The most that the archive may hold once it is unpacked. Default: 10 GiB. */
  maxBytes?: number;
  /**
   * Import the rows though the new placement lacks a view, a routine, a trigger or an index that the
   * tenant had, or has another collation. Default: false.
   */
  rowsOnly?: boolean;
}

export class TransferSchema {
  @Fits(isFunction, 'must be a function') onProgress?: unknown;
  @Fits(
    (value) => isFunction((value as { throwIfAborted?: unknown } | null)?.throwIfAborted),
    'must be an AbortSignal',
  )
  signal?: unknown;
}

export class MoveSchema extends TransferSchema {
  @IsOptional() @IsBoolean() dropOld?: unknown;
  @IsOptional() @IsBoolean() dryRun?: unknown;
  @Count(1) maxPauseMs?: unknown;
}

export class CleanUpSchema {
  @IsOptional() @IsBoolean() dropOld?: unknown;
  @IsOptional() @IsBoolean() force?: unknown;
  @IsOptional() @IsObject() old?: unknown;
}

export class ImportSchema extends TransferSchema {
  @Fits((value) => Number.isSafeInteger(value) && Number(value) > 0, 'must be a positive integer')
  maxBytes?: unknown;
  @IsOptional() @IsBoolean() rowsOnly?: unknown;
}

/** Unknown keys are refused: a misspelt `dryRun` must not move anything. */
export function checkOptions(Schema: new () => object, options: unknown, method: string): void {
  throwIfProblems(
    `TenantTransfer.${method}() was given wrong options`,
    problemsOf(Schema, options, 'options'),
  );
}
