import { Delete, Get, HttpCode, Inject, Injectable, Patch, Post, Req } from '@nestjs/common';
import { Runtime } from '../../module/runtime';
import type { TenantDetails } from '../../provisioning/tenant-details';
import type { NewTenant } from '../../provisioning/tenant-manager';
import type { TenancyStats } from '../../sources/tenant-data-sources';
import { keyOfId } from '../../tenants/tenant-id';
import { unknownTenant } from '../../tenants/tenant-snapshot';
import { type ShownTenant, shownTenant } from './disclosure';
import { asClientError, type MigrationReport, reportOf } from './failures';
import {
  type AdminRequest,
  asLists,
  checked,
  CreateQuery,
  type IdRequest,
  jsonBody,
  LIMITS,
  ListQuery,
  MigrateBody,
  MoveBody,
  optionsIn,
  RemoveQuery,
  RevertBody,
  Selection,
  selectionIn,
} from './inputs';
import { AdminMoves, type MoveStatus } from './moves';
import { openApiDocument } from './openapi';
import { changeMessages, listMessages, type ShownChange, type ShownMessages } from './outbox';

export const ADMIN_SETTINGS = Symbol('TenancyAdminSettings');

export interface AdminSettings {
  readonly visibleSettings: readonly string[];
  readonly hasConsole: boolean;
}

interface TenantPage {
  items: ShownTenant[];
  total: number;
  limit: number;
  offset: number;
}

/** The admin routes. `forRoot` makes a subclass that adds the path and the guards. */
@Injectable()
export class AdminRoutes {
  readonly #moves: AdminMoves;

  constructor(
    @Inject(Runtime) private readonly runtime: Runtime,
    @Inject(ADMIN_SETTINGS) private readonly settings: AdminSettings,
  ) {
    this.#moves = new AdminMoves(runtime);
  }

  @Get('tenants')
  async listTenants(@Req() request: AdminRequest): Promise<TenantPage> {
    const query = checked(ListQuery, request.query, 'query');
    const [limit, offset] = [Number(query.limit ?? LIMITS.defaultPage), Number(query.offset ?? 0)];
    const { items, total } = await this.runtime.manager.page({ ...query, limit, offset });
    return { items: items.map((tenant) => this.#show(tenant)), total, limit, offset };
  }

  @Post('tenants')
  async createTenant(@Req() request: AdminRequest): Promise<ShownTenant> {
    const adopt = checked(CreateQuery, request.query, 'query').adopt === 'true';
    const tenant = jsonBody(request) as unknown as NewTenant;
    return this.#show(
      await asClientError(this.runtime, this.runtime.manager.create(tenant, { adopt })),
    );
  }

  @Get('tenants/:id')
  async getTenant(@Req() { params: { id } }: IdRequest): Promise<ShownTenant> {
    const tenant = await this.runtime.manager.get(id);
    if (!tenant) throw unknownTenant(keyOfId(id));
    return this.#show(tenant);
  }

  @Patch('tenants/:id')
  async updateTenant(@Req() request: IdRequest): Promise<ShownTenant> {
    const updating = this.runtime.manager.update(request.params.id, jsonBody(request));
    return this.#show(await asClientError(this.runtime, updating));
  }

  @Delete('tenants/:id')
  @HttpCode(204)
  async removeTenant(@Req() { params, query }: IdRequest): Promise<void> {
    const drop = checked(RemoveQuery, query, 'query').drop === 'true';
    await this.runtime.manager.remove(params.id, { drop });
  }

  @Post('tenants/:id/suspend')
  @HttpCode(200)
  async suspendTenant(@Req() { params }: IdRequest): Promise<ShownTenant> {
    return this.#show(await this.runtime.manager.suspend(params.id));
  }

  @Post('tenants/:id/resume')
  @HttpCode(200)
  async resumeTenant(@Req() { params }: IdRequest): Promise<ShownTenant> {
    return this.#show(await this.runtime.manager.resume(params.id));
  }

  @Post('tenants/:id/move')
  @HttpCode(202)
  startMove(@Req() request: IdRequest): Promise<MoveStatus> {
    const body = checked(MoveBody, optionsIn(request), 'body');
    return asClientError(this.runtime, this.#moves.start(request.params.id, body));
  }

  @Get('tenants/:id/move')
  watchMove(@Req() { params }: IdRequest): Promise<MoveStatus> {
    return this.#moves.status(params.id);
  }

  @Delete('tenants/:id/move')
  cancelMove(@Req() { params }: IdRequest): Promise<MoveStatus> {
    return this.#moves.cancel(params.id);
  }

  @Get('migrations')
  async migrationStatus(@Req() { query }: AdminRequest): Promise<MigrationReport> {
    const selection = selectionIn(this.runtime, Selection, asLists(query), 'query');
    return reportOf(await this.runtime.migrator.status(selection));
  }

  @Post('migrations/run')
  @HttpCode(200)
  async runMigrations(@Req() request: AdminRequest): Promise<MigrationReport> {
    return reportOf(await this.runtime.migrator.run(this.#planIn(MigrateBody, request)));
  }

  @Post('migrations/revert')
  @HttpCode(200)
  async revertMigration(@Req() request: AdminRequest): Promise<MigrationReport> {
    const reverting = this.runtime.migrator.revert(this.#planIn(RevertBody, request));
    return reportOf(await asClientError(this.runtime, reverting, 'body.migration: '));
  }

  @Get('outbox')
  listMessages(@Req() request: AdminRequest): Promise<ShownMessages> {
    return asClientError(this.runtime, listMessages(this.runtime, request), 'query.topic: ');
  }

  @Post('outbox/retry')
  @HttpCode(200)
  retryMessages(@Req() request: AdminRequest): Promise<ShownChange> {
    return asClientError(
      this.runtime,
      changeMessages(this.runtime, 'retry', request),
      'body.topic: ',
    );
  }

  @Post('outbox/discard')
  @HttpCode(200)
  discardMessages(@Req() request: AdminRequest): Promise<ShownChange> {
    return asClientError(
      this.runtime,
      changeMessages(this.runtime, 'discard', request),
      'body.topic: ',
    );
  }

  @Get('stats')
  stats(): TenancyStats {
    return this.runtime.dataSources.stats();
  }

  @Get('openapi.json')
  openApi(@Req() { url }: AdminRequest): object {
    // Take the base path from the request, so that it includes any global prefix and version.
    return openApiDocument(url.replace(/\/openapi\.json.*$/is, ''), this.settings.hasConsole);
  }

  #show(tenant: TenantDetails): ShownTenant {
    return shownTenant(tenant, this.settings.visibleSettings);
  }

  #planIn<T extends Selection>(Schema: new () => T, request: AdminRequest): T {
    return selectionIn(this.runtime, Schema, optionsIn(request), 'body');
  }
}
