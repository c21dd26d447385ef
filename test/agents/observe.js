// @nestjs/observe, without the worker that would send its traces.
const { AsyncLocalStorage } = require('node:async_hooks');
const { randomUUID } = require('node:crypto');
require('reflect-metadata');
const { createObserveModule } = require('@nestjs/observe');
const { hasOptions, record } = require('./spans');

const { ObserveModule, ObserveInstrument } = createObserveModule({ sourceContext: false });
const providers = Reflect.getMetadata('providers', ObserveModule);
const nameOf = (provider) => (provider.provide ?? provider).name;
const worker = providers.findIndex((provider) => nameOf(provider) === 'ObserveAgentWorker');
if (worker < 0)
  throw new Error('The worker of @nestjs/observe was not found, and would send traces.');
providers[worker] = { provide: providers[worker], useValue: {} };

const storage = providers.find(({ provide }) => provide === AsyncLocalStorage).useValue;
const registry = providers.find((each) => nameOf(each) === 'OperationTraceRegistry').useFactory({});
const endStep = registry.internalEndTraceStep.bind(registry);
registry.internalEndTraceStep = (...args) => (record(args[2], args[3]), endStep(...args));

module.exports = {
  trace(work) {
    const id = randomUUID();
    registry.startTrace(id, { protocol: 'http', operationId: 'test' });
    return storage.run(new Map([['traceId', id]]), work).finally(() => registry.abandonTrace(id));
  },
  imports: () => [
    ObserveModule.forRoot({
      appKey: 'key',
      appSecret: 'secret',
      serviceId: 'test',
      endpoint: 'http://127.0.0.1:1',
    }),
  ],
  // This puts a proxy around every provider, the library's too.
  instrument: hasOptions ? ObserveInstrument : undefined,
  expected: {
    postgres: 'pg',
    mysql: 'mysql2',
    route: hasOptions ? 'NotesController list' : 'SELECT',
  },
};
