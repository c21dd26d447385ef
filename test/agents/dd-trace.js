// Datadog's tracer. Its spans stay in memory, and all that would call its agent is off.
const { hasOptions, record } = require('./spans');

Object.assign(process.env, {
  DD_INSTRUMENTATION_TELEMETRY_ENABLED: 'false',
  DD_REMOTE_CONFIGURATION_ENABLED: 'false',
  DD_CRASHTRACKING_ENABLED: 'false',
  DD_TRACE_STARTUP_LOGS: 'false',
  DD_RUNTIME_METRICS_ENABLED: 'false',
  DD_PROFILING_ENABLED: 'false',
  DD_TRACE_EXPERIMENTAL_EXPORTER: 'log',
  DD_DBM_PROPAGATION_MODE: hasOptions ? 'full' : 'disabled',
});
require('dd-trace/packages/dd-trace/src/exporters/log').prototype.export = (spans) =>
  spans.forEach(({ name, resource }) => record(name, resource));
// Its client for metrics reports on itself, and has no switch.
require('dd-trace/packages/dd-trace/src/dogstatsd').CustomMetrics = require('dd-trace/packages/dd-trace/src/noop/dogstatsd');
const tracer = require('dd-trace').init();
// One driver gets the comment before its statements, and the other after.
tracer.use('mysql2', { appendComment: true });

module.exports = {
  trace: (work) => tracer.trace('test', work),
  expected: { postgres: 'pg.query', mysql: 'mysql.query', route: 'GET /notes' },
};
