// Runs Jest suites under an agent: `run-suites.js <agent> <suite>...`. An agent hooks Node's own loader,
// which Jest replaces, so the suites run on node:test with Jest's globals.
const dgram = require('node:dgram');
const Module = require('node:module');
const net = require('node:net');
const path = require('node:path');
const test = require('node:test');

/** The tests' servers listen on this port or above. */
const FIRST_PORT = 10_100;
const SOURCE = path.join(module.path, '../../libs/tenancy/src');
const [name, ...suites] = process.argv.slice(2);

function refuse(target) {
  process.exitCode = 1;
  console.error(`Something tried to reach ${target}, which is no server of the tests.`);
  process.exit();
}

const { connect } = net.Socket.prototype;
net.Socket.prototype.connect = function (...args) {
  const [first, second] = args.flat();
  const { port, host } = typeof first === 'object' ? first : { port: first, host: second };
  if (!(port >= FIRST_PORT) || host !== '127.0.0.1') refuse(JSON.stringify(first));
  return connect.apply(this, args);
};
dgram.Socket.prototype.send = () => refuse('a UDP port');

const agent = require(`./${name}`);
require('reflect-metadata');
require('../support/load-typescript');
const { expect } = require('expect');
const { bind } = require('jest-each');

const resolve = Module._resolveFilename;
Module._resolveFilename = (request, ...rest) => {
  const [, own, entry] = /^(nestjs-typeorm-tenancy)(?:\/(.+))?$/.exec(request) ?? [];
  const target = entry ? path.join(SOURCE, 'integrations', entry) : SOURCE;
  return resolve.call(Module, own ? target : request, ...rest);
};

const it = (title, work) =>
  test.it(title, { timeout: 120_000 }, () => agent.trace(async () => work()));
const describe = (title, work) => test.describe(title, () => void work());
const hook = (add) => (work) => add(() => work());
expect.setState({ testPath: process.env.TEST_PATH });
Object.assign(globalThis, {
  agent,
  expect,
  halves: { isInRest: true },
  jest: { fn: require('jest-mock').fn },
  it: Object.assign(it, { each: bind(it, false), todo: () => undefined }),
  describe: Object.assign(describe, { each: bind(describe, false) }),
  beforeAll: hook(test.before),
  afterAll: hook(test.after),
  beforeEach: hook(test.beforeEach),
  afterEach: hook(test.afterEach),
});

// Before Node 24, Sentry sees an ES module only if it is imported, not if it is required.
void import('@nestjs/core').then(() => {
  for (const suite of suites) describe(suite, () => require(path.join(module.path, '..', suite)));
});
