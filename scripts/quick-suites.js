// What `npm test` runs: the suites that prove the product, in under ten minutes on two cores.
// `npm run test:rest` runs every test that this list leaves out.
const path = require('node:path');

const POSTGRES = ['postgres'];
const AND_MARIADB = ['postgres', 'mariadb'];

/**
 * For each folder or suite, what its tests may need (see test/support/requirements.ts). A test that
 * needs more belongs to the rest. `whole` is for tests that need nothing. The longest path that
 * matches decides.
 * @type {Record<string, string[] | 'whole' | 'none'>}
 */
const QUICK = {
  'libs/': 'whole',
  'scripts/': 'whole',
  'test/core/': POSTGRES,
  'test/http/': POSTGRES,
  'test/http/load.spec.ts': 'none',
  'test/isolation/': AND_MARIADB,
  'test/outbox/delivery.spec.ts': POSTGRES,
  'test/outbox/safety.spec.ts': POSTGRES,
  'test/outbox/transactions.spec.ts': POSTGRES,
  'test/pools/': POSTGRES,
  'test/pools/many-tenants.spec.ts': 'none',
  'test/provisioning/': POSTGRES,
  'test/provisioning/processes.spec.ts': 'none',
  'test/replicas/': POSTGRES,
  'test/scoping/': POSTGRES,
  'test/tenants/ownership.spec.ts': POSTGRES,
  'test/transactions/': AND_MARIADB,
  'test/transfer/archives.spec.ts': POSTGRES,
  'test/transfer/drops.spec.ts': POSTGRES,
  'test/transfer/moves.spec.ts': POSTGRES,
  'test/transfer/numbers.spec.ts': POSTGRES,
  'test/transfer/objects.spec.ts': POSTGRES,
  'test/transfer/property.spec.ts': ['postgres', 'pgDump'],
  'test/transfer/refusals.spec.ts': POSTGRES,
  'test/transfer/reports.spec.ts': POSTGRES,
  'test/transfer/schemas.spec.ts': POSTGRES,
};

/**
 * How much of a suite `npm test` runs.
 * @param {string} file
 */
function quickShareOf(file) {
  const name = path.relative(path.join(__dirname, '..'), file).replaceAll(path.sep, '/');
  const [longest = ''] = Object.keys(QUICK)
    .filter((start) => name.startsWith(start))
    .toSorted((a, b) => b.length - a.length);
  return QUICK[longest] ?? 'none';
}

/** All that the suites of `npm test` may need. */
const QUICK_NEEDS = [...new Set(Object.values(QUICK).filter(Array.isArray).flat())];

module.exports = { QUICK_NEEDS, quickShareOf };
