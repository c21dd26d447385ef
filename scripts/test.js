// Runs Jest, after installing what it needs. `--group=<name>` runs one group of suites. With no group
// and no path, it runs the suites of quick-suites.js.
const { installIfMissing } = require('./bootstrap');
const { QUICK_NEEDS } = require('./quick-suites');

const UNIT = ['libs', 'scripts'];
/** The topics on a statement's path. */
const CORE = ['core', 'isolation', 'transactions', 'replicas', 'pools', 'http'];

/** @param {string[]} folders */
const roots = (folders) => folders.map((folder) => `--roots=<rootDir>/${folder}`);

/**
 * Each group's Jest flags, all that its suites may use (see test/support/requirements.ts), and its
 * half of the tests (see test/support/halves.js).
 * @type {Record<string, { flags?: string[], only?: string, half?: string }>}
 */
const GROUPS = {
  '--group=unit': { flags: roots(UNIT), only: 'none' },
  '--group=core': {
    flags: [
      ...roots([...UNIT, ...CORE.map((topic) => `test/${topic}`)]),
      // The load test alone would add a third to the group's time.
      '--testPathIgnorePatterns=http/load',
    ],
    only: 'postgres',
  },
  '--group=quick': { half: 'quick', only: process.env.TEST_ONLY || QUICK_NEEDS.join(',') },
  '--group=rest': { half: 'rest' },
  '--group=full': {},
};

async function main() {
  installIfMissing();
  process.env.NODE_ENV = 'test';
  const jest = require('jest');
  const args = process.argv.slice(2);
  let group = GROUPS[args[0] ?? ''];
  if (group) args.shift();
  else if (!(await namesSuites(jest, args))) group = GROUPS['--group=quick'];

  if (group?.only) process.env.TEST_ONLY = group.only;
  if (group?.half) process.env.TEST_HALF = group.half;
  await jest.run([...args, ...(group?.flags ?? [])]);
}

/**
 * @param {typeof import('jest')} jest
 * @param {string[]} args
 */
async function namesSuites(jest, args) {
  const { _: paths, testPathPatterns } = await jest.buildArgv(args);
  return paths.length > 0 || testPathPatterns !== undefined;
}

void main();
