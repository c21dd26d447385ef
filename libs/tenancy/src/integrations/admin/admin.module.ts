// The admin API's module. It refuses to start without a guard, because its routes can drop data.

import {
  type CanActivate,
  Controller,
  type DynamicModule,
  Module,
  type ModuleMetadata,
  type Type,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { problemsOf, Rule, throwIfProblems } from '../../tenants/validation';
import { AdminRoutes, VISIBLE_SETTINGS } from './admin.controller';
import { FailureInterceptor } from './failures';
import { NoTenantGuard } from './no-tenant.guard';

/** Options of `TenancyAdminModule.forRoot()`. */
export interface TenancyAdminOptions extends Pick<ModuleMetadata, 'imports'> {
  /**
   * The guards that decide who may use the routes. At least one is required. List the modules that
   * they depend on in `imports`.
   */
  guards: readonly (Type<CanActivate> | CanActivate)[];
  /** The path under which the routes are mounted. Default: `admin/tenancy`. */
  path?: string;
  /** The settings whose values may be returned. Default: none, since any may be a secret. */
  visibleSettings?: readonly string[];
}

/** Nest skips a guard that has no `canActivate`, which would leave the routes open. */
function isGuard(guard: unknown): boolean {
  const holder: unknown = typeof guard === 'function' ? guard.prototype : guard;
  return typeof (holder as Partial<CanActivate> | undefined)?.canActivate === 'function';
}

class OptionsSchema {
  @Rule((guards) =>
    Array.isArray(guards) && guards.length > 0 && [...(guards as unknown[])].every(isGuard)
      ? undefined
      : "must list at least one guard, each with a canActivate() method, since these routes can drop any tenant's data",
  )
  guards?: unknown;

  @Rule((path = 'default') =>
    typeof path === 'string' && /^[\w./~-]*$/.test(path)
      ? undefined
      : 'must be a plain path, such as admin/tenancy',
  )
  path?: unknown;

  @Rule((names = []) =>
    Array.isArray(names) && names.every((name) => typeof name === 'string')
      ? undefined
      : 'must be an array of names',
  )
  visibleSettings?: unknown;

  @Rule((imports = []) => (Array.isArray(imports) ? undefined : 'must be an array of modules'))
  imports?: unknown;
}

/** REST routes for operators: tenants, moves, migrations, the outbox and pool statistics. */
@Module({})
export class TenancyAdminModule {
  /**
   * Mounts the routes behind `guards`. Import it beside `TenancyModule.forRoot()`.
   *
   * @example
   * ```ts
   * TenancyAdminModule.forRoot({ guards: [OperatorGuard], visibleSettings: ['plan'] });
   * ```
   */
  static forRoot(options: TenancyAdminOptions): DynamicModule {
    throwIfProblems(
      'The options of TenancyAdminModule are wrong',
      problemsOf(OptionsSchema, options ?? {}, ''),
    );
    const { guards, imports, path = 'admin/tenancy', visibleSettings = [] } = options;

    @Controller(path)
    @UseGuards(...guards, NoTenantGuard)
    @UseInterceptors(new FailureInterceptor())
    class TenancyAdminController extends AdminRoutes {}

    return {
      module: TenancyAdminModule,
      imports,
      controllers: [TenancyAdminController],
      providers: [{ provide: VISIBLE_SETTINGS, useValue: [...visibleSettings] }],
    };
  }
}
