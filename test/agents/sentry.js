// Sentry, with a transport that sends nothing.
const Sentry = require('@sentry/nestjs');
const { hasOptions, record } = require('./spans');

const client = Sentry.init({
  dsn: 'http://key@127.0.0.1:1/1',
  transport: () => ({ send: async () => ({}), flush: async () => true }),
  tracesSampleRate: 1,
  sendClientReports: false,
  spotlight: false,
  integrations: (all) => all.filter(({ name }) => !/^(Context|OnUn\w+)$/.test(name)),
});
client.on('spanEnd', (span) => {
  const { name, description, attributes, data } = Sentry.spanToJSON(span);
  record((attributes ?? data)['sentry.origin'], name ?? description);
});

module.exports = {
  trace: (work) => Sentry.startSpan({ name: 'test' }, work),
  imports: () => (hasOptions ? [require('@sentry/nestjs/setup').SentryModule.forRoot()] : []),
  expected: { postgres: 'postgres', mysql: 'mysql2', route: 'NotesController.list' },
};
