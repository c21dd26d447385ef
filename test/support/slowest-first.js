// Starts the longest suites first, so that a run does not end with one worker busy and the rest idle.
// Jest does that by itself only from the timings of an earlier run, which a fresh clone lacks.
const path = require('node:path');
const { default: Sequencer } = require('@jest/test-sequencer');

const SLOWEST = [
  'test/package.spec.ts',
  'test/operators/cli.spec.ts',
  'test/soak.spec.ts',
  'test/transfer/meanwhile.spec.ts',
  'test/transfer/moves.spec.ts',
  'test/transfer/kills.spec.ts',
  'test/transfer/old-placement.spec.ts',
  'test/replicas/replicas.spec.ts',
  'test/pools/many-tenants.spec.ts',
  'test/sample/compose.spec.ts',
  'test/tenants/stores.spec.ts',
  'test/outbox/tenants.spec.ts',
  'test/outbox/delivery.spec.ts',
  'test/transfer/sizes.spec.ts',
  'test/transfer/property.spec.ts',
  'test/transfer/archives.spec.ts',
  'test/isolation/boot-check.spec.ts',
  'test/outbox/safety.spec.ts',
  'test/fleet/console.spec.ts',
  'test/fleet/drops.spec.ts',
];

module.exports = class SlowestFirst extends Sequencer {
  async sort(tests) {
    const rank = ({ path: file, context }) => {
      const name = path.relative(context.config.rootDir, file).replaceAll(path.sep, '/');
      return SLOWEST.includes(name) ? SLOWEST.indexOf(name) : SLOWEST.length;
    };
    return (await super.sort(tests)).toSorted((a, b) => rank(a) - rank(b));
  }
};
