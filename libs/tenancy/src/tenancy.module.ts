// The Nest module that apps import. It hooks `Runtime`, which builds all the parts, into Nest's
// lifecycle.

import { type DynamicModule, Module, type Provider } from '@nestjs/common';
import { ApplicationConfig, HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { TreeRepository } from 'typeorm';
import { ServerErrorFilter, wrapEnhancers } from './inbound/enhancers';
import { GraphqlTransportAdapter } from './inbound/graphql-transport-adapter';
import { Handshakes } from './inbound/handshakes';
import { SocketTransportAdapter } from './inbound/socket-transport-adapter';
import { TenancyInterceptor } from './inbound/tenancy.interceptor';
import { asyncOptionsProviders } from './module/async-options';
import { classesOf, instancesOf } from './module/discovery';
import { runtimeProviders } from './module/providers';
import { Runtime } from './module/runtime';
import {
  TENANCY_OPTIONS,
  type TenancyAsyncOptions,
  type TenancyOptions,
  type TenancyUser,
} from './module/tenancy-options';
import { guardTree } from './typeorm/guarded-builder';

/**
 * Replaces `TypeOrmModule.forRoot()`, and is global. `TypeOrmModule.forFeature()` works as before.
 */
@Module({})
export class TenancyModule {
  readonly #graphql: GraphqlTransportAdapter;

  /**
   * Sets up the data sources and tenants. The options are checked at boot.
   *
   * @example
   * ```ts
   * TenancyModule.forRoot({
   *   resolvers: [fromHeader('x-tenant-id')],
   *   authorize: (tenant, { user }) => user?.tenantIds?.includes(tenant.id),
   *   tenants: [{ id: 'acme' }, { id: 'globex' }],
   *   dataSources: { default: { type: 'postgres', url, isolation: 'schema', entities: [Order] } },
   * });
   * ```
   */
  static forRoot<User = TenancyUser>(options: TenancyOptions<User>): DynamicModule {
    // The options come from a factory, since Nest may serialize a value, with its passwords.
    const provider = { provide: TENANCY_OPTIONS, useFactory: () => options };
    return define([provider], Object.keys(options?.dataSources ?? {}));
  }

  /**
   * Like `forRoot`, with options that come from other providers.
   *
   * @example
   * ```ts
   * TenancyModule.forRootAsync({
   *   inject: [ConfigService],
   *   useFactory: (config: ConfigService) => ({
   *     dataSources: { default: { type: 'postgres', url: config.getOrThrow('DATABASE_URL') } },
   *   }),
   * });
   * ```
   */
  static forRootAsync<User = TenancyUser>(options: TenancyAsyncOptions<User>): DynamicModule {
    const module = define(asyncOptionsProviders(options), options.dataSourceNames ?? []);
    return { ...module, imports: options.imports };
  }

  /** @internal */
  constructor(
    private readonly runtime: Runtime,
    private readonly adapterHost: HttpAdapterHost,
    private readonly modules: ModulesContainer,
    private readonly config: ApplicationConfig,
    interceptor: TenancyInterceptor,
  ) {
    // The interceptor is added directly. As an APP_INTERCEPTOR it would run after the app's own,
    // and a cache could answer before the tenant is authorized.
    config.addGlobalInterceptor(interceptor);
    // Nest tries the filter that was added first last, so the app's own filters win.
    config.addGlobalFilter(new ServerErrorFilter(adapterHost));
    const { authorizer, options } = runtime;
    const handshakes = new Handshakes(authorizer, options.service ?? 'default');
    this.#graphql = new GraphqlTransportAdapter(authorizer, handshakes);
    if (!options.tenants) return;
    const sockets = new SocketTransportAdapter(authorizer, handshakes, interceptor);
    runtime.instances.scope(sockets.ioServers);
    sockets.mount(config, classesOf(modules), () => {
      wrapEnhancers(modules, config, authorizer);
      return instancesOf(modules);
    });
  }

  /** @internal */
  configure(): void {
    this.runtime.http.mount(this.adapterHost.httpAdapter);
    wrapEnhancers(this.modules, this.config, this.runtime.authorizer);
  }

  /** @internal */
  async onModuleInit(): Promise<void> {
    // The app's own subclasses come from no entity manager.
    for (const each of [...classesOf(this.modules), ...instancesOf(this.modules)])
      if (each instanceof TreeRepository) guardTree(each);
    try {
      this.runtime.start();
    } catch (error) {
      await this.runtime.close();
      throw error;
    }
  }

  /** @internal */
  onApplicationBootstrap(): void {
    // A provider may have made a server or a cache in `onModuleInit()`.
    this.runtime.instances.rescan();
    // GraphQLModule has built its schema by now.
    if (this.runtime.options.tenants) this.#graphql.mount(instancesOf(this.modules));
  }

  /** @internal */
  onApplicationShutdown(): Promise<void> {
    return this.runtime.close();
  }
}

function define(optionsProviders: Provider[], sourceNames: readonly string[]): DynamicModule {
  const shared = runtimeProviders(sourceNames);
  return {
    module: TenancyModule,
    global: true,
    providers: [...optionsProviders, ...shared],
    exports: shared,
  };
}
