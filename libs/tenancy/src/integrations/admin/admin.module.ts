// The admin API's module. It refuses to start without a guard, because its routes can drop data.

import {
  applyDecorators,
  type CanActivate,
  Controller,
  type DynamicModule,
  Module,
  type ModuleMetadata,
  SetMetadata,
  type Type,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { Fits, problemsOf, Rule, throwIfProblems } from '../../tenants/validation';
import { ADMIN_ROUTE } from './admin-route';
import { ADMIN_SETTINGS, AdminRoutes, type AdminSettings } from './admin.controller';
import { consoleModule, ExportRoutes } from './console/console.module';
import { SameOriginGuard } from './console/same-origin.guard';
import { FailureInterceptor } from './failures';
import { FleetRoutes } from './fleet.controller';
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
  /**
   * Serves a page for operators at `<path>/console`. The page holds no data, and loads without the
   * guards. Default: false.
   */
  console?: boolean;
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

  @Fits((value) => typeof value === 'boolean', 'must be true or false') console?: unknown;
}

/** REST routes and a console for operators: tenants, moves, migrations, the outbox and pools. */
@Module({})
export class TenancyAdminModule {
  /**
   * Mounts the routes behind `guards`. Import it beside `TenancyModule.forRoot()`.
   *
   * @example
   * ```ts
   * TenancyAdminModule.forRoot({ guards: [OperatorGuard], console: true });
   * ```
   */
  static forRoot(options: TenancyAdminOptions): DynamicModule {
    throwIfProblems(
      'The options of TenancyAdminModule are wrong',
      problemsOf(OptionsSchema, options ?? {}, ''),
    );
    const { guards, imports = [], path = 'admin/tenancy', visibleSettings = [] } = options;
    const hasConsole = options.console === true;
    const guarded = applyDecorators(
      Controller(path),
      SetMetadata(ADMIN_ROUTE, true),
      UseGuards(...(hasConsole ? [new SameOriginGuard()] : []), ...guards, NoTenantGuard),
      UseInterceptors(new FailureInterceptor()),
    );

    @guarded
    class TenancyAdminController extends AdminRoutes {}
    @guarded
    class TenancyFleetController extends FleetRoutes {}
    @guarded
    class TenancyExportController extends ExportRoutes {}

    const settings: AdminSettings = { visibleSettings: [...visibleSettings], hasConsole };
    return {
      module: TenancyAdminModule,
      imports: hasConsole ? [...imports, consoleModule(path)] : imports,
      controllers: [
        TenancyAdminController,
        TenancyFleetController,
        ...(hasConsole ? [TenancyExportController] : []),
      ],
      providers: [{ provide: ADMIN_SETTINGS, useValue: settings }],
    };
  }
}
