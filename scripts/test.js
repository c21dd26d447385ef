// Runs Jest, after installing what it needs. `--group=<name>` runs one group of suites.
const { installIfMissing } = require('./bootstrap');

const UNIT = ['libs', 'scripts'];
/** The topics on a statement's path. */
const CORE = ['core', 'isolation', 'transactions', 'replicas', 'pools', 'http'];

/** @param {string[]} folders */
const roots = (folders) => folders.map((folder) => `--roots=<rootDir>/${folder}`);

/**
 * Each group's Jest flags, and all that its suites may use (see test/support/requirements.ts).
 * @type {Record<string, { flags: string[], only: string }>}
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
};

const args = process.argv.slice(2);
const group = GROUPS[args[0] ?? ''];
if (group) {
  args.shift();
  args.push(...group.flags);
  process.env.TEST_ONLY = group.only;
}

installIfMissing();
process.env.NODE_ENV = 'test';
void require('jest').run(args);
