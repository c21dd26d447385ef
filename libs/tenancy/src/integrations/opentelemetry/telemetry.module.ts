import { type DynamicModule, Inject, Module } from '@nestjs/common';
import { type MeterProvider, metrics, trace } from '@opentelemetry/api';
import { Runtime } from '../../module/runtime';
import type { TenancyStats } from '../../sources/tenant-data-sources';
import { OutboxOperations } from '../outbox/outbox-operations';
import { INSTRUMENTATION } from '../../queues/trace';
import { ROLE, SOURCE, TENANT } from './attributes';
import { observeGauges } from './gauges';
import { observeOutbox } from './outbox-gauges';

/** Options of `TenancyTelemetryModule.forRoot()`. */
export interface TenancyTelemetryOptions {
  /** Labels the statement counter by tenant, which makes a series for each. Default: false. */
  tenantLabel?: boolean;
  /** Where metrics are reported. Default: the global provider, as it is when the app starts. */
  meterProvider?: MeterProvider;
}

const OPTIONS = Symbol('TenancyTelemetryOptions');

/**
 * Adds the tenant, data source and role to the active span, and reports metrics for pools, replica
 * lag, statements and the outbox.
 */
@Module({})
export class TenancyTelemetryModule {
  /**
   * Import it beside `TenancyModule.forRoot()`. Start the OpenTelemetry SDK before the app.
   *
   * @example
   * ```ts
   * @Module({ imports: [TenancyTelemetryModule.forRoot({ tenantLabel: true })] })
   * export class TelemetryModule {}
   * ```
   */
  static forRoot(options: TenancyTelemetryOptions = {}): DynamicModule {
    return {
      module: TenancyTelemetryModule,
      providers: [{ provide: OPTIONS, useFactory: () => options }],
    };
  }

  readonly #stopGauges: (() => void)[] = [];

  /** @internal */
  constructor(
    @Inject(Runtime) private readonly runtime: Runtime,
    @Inject(OPTIONS) private readonly options: TenancyTelemetryOptions,
  ) {
    // Tag the span at authorization, which covers handlers that run no statement. A global
    // interceptor would miss a hybrid app's message handlers.
    runtime.authorizer.onAuthorized = ({ snapshot }) => {
      if (snapshot) trace.getActiveSpan()?.setAttribute(TENANT, snapshot.tenant.id);
    };
  }

  /** @internal */
  onModuleInit(): void {
    const { tenantLabel = false, meterProvider = metrics } = this.options;
    const meter = meterProvider.getMeter(INSTRUMENTATION);
    const statements = meter.createCounter('tenancy.statements', {
      unit: '{statement}',
      description: 'Statements and transaction starts, by where they were sent',
    });
    this.runtime.sources.onRouted = ({ tenantId, source, role }) => {
      const where = { [SOURCE]: source, [ROLE]: role };
      const whose = tenantId === undefined ? where : { ...where, [TENANT]: tenantId };
      statements.add(1, tenantLabel ? whose : where);
      trace.getActiveSpan()?.setAttributes(whose);
    };
    this.#stopGauges.push(observeGauges(meter, () => this.#stats()));
    const outbox = this.runtime.providerOf(OutboxOperations);
    if (outbox) this.#stopGauges.push(observeOutbox(meter, outbox));
  }

  /** @internal */
  onApplicationShutdown(): void {
    this.runtime.sources.onRouted = undefined;
    for (const stop of this.#stopGauges.splice(0)) stop();
  }

  /** Leaves out SQLite files. Each counts as a server, and its path would name a tenant. */
  #stats(): TenancyStats {
    const { sources, dataSources } = this.runtime;
    const stats = dataSources.stats();
    const inProcess = sources
      .all()
      .flatMap(({ name, placements }) =>
        placements.sourcePlacement.primary.inProcess ? [name] : [],
      );
    const served = new Set(
      stats.pools.filter(({ source }) => !inProcess.includes(source)).map(({ server }) => server),
    );
    return { ...stats, servers: stats.servers.filter(({ server }) => served.has(server)) };
  }
}
