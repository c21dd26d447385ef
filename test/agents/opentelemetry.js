// OpenTelemetry's instrumentation of pg, mysql2 and Nest. It has no resource detector, and no exporter.
const { context, trace } = require('@opentelemetry/api');
const { AsyncLocalStorageContextManager } = require('@opentelemetry/context-async-hooks');
const { MySQL2Instrumentation } = require('@opentelemetry/instrumentation-mysql2');
const { NestInstrumentation } = require('@opentelemetry/instrumentation-nestjs-core');
const { PgInstrumentation } = require('@opentelemetry/instrumentation-pg');
const { BasicTracerProvider } = require('@opentelemetry/sdk-trace-base');
const { hasOptions, record } = require('./spans');

const processor = {
  onStart() {},
  onEnd: ({ instrumentationScope, name, attributes }) =>
    record(
      instrumentationScope.name,
      name,
      attributes['db.query.text'] ?? attributes['db.statement'],
    ),
  async forceFlush() {},
  async shutdown() {},
};
context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors: [processor] }));

new PgInstrumentation({
  addSqlCommenterCommentToQueries: hasOptions,
  enableTraceContextPropagation: hasOptions,
  enhancedDatabaseReporting: hasOptions,
});
new MySQL2Instrumentation({ addSqlCommenterCommentToQueries: hasOptions });
// It patches Nest by itself only up to version 11.
const [nest] = new NestInstrumentation({ enabled: false }).getModuleDefinitions();
for (const file of nest.files) file.patch(require(file.name));

module.exports = {
  trace: (work) =>
    trace.getTracer('test').startActiveSpan('test', (span) => work().finally(() => span.end())),
  expected: {
    postgres: 'instrumentation-pg',
    mysql: 'instrumentation-mysql2',
    route: 'NotesController.list',
  },
};
