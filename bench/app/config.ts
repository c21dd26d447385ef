import type { INestApplicationContext, ModuleMetadata } from '@nestjs/common';
import type { TenancyDataSourceOptions } from 'nestjs-typeorm-tenancy';

export interface AppConfig {
  /** A file in `recipes/`. Each is loaded alone, since merely loading nestjs-cls slows every promise. */
  recipe: 'plain' | 'empty-context' | 'request-scope' | 'durable' | 'cls-proxy' | 'library';
  url: string;
  tenants: string[];
  /** For the library. */
  source?: TenancyDataSourceOptions;
  connectionBudget?: number;
}

export type RunAs = <T>(tenant: string, work: () => Promise<T>) => Promise<T>;

export type Recipe = (config: AppConfig) => ModuleMetadata & {
  /** How code outside a request sets its tenant, if it has to. */
  runAs?: (app: INestApplicationContext) => RunAs;
};

/** Longer than a run, so that no pool closes between its rounds. */
export const IDLE_MS = 600_000;
