// Runs Jest, after installing what it needs. `--group=<name>` runs one group of suites.
const { installIfMissing } = require('./bootstrap');

const UNIT = ['libs', 'scripts'];
const CORE = [
  'core',
  'isolation',
  'transactions',
  'replicas',
  'pools',
  'provisioning',
  'tenants',
  'http',
];

/**
 * Each group's folders, and all that its suites may use (see test/support/requirements.ts).
 * @type {Record<string, { folders: string[], only: string }>}
 */
const GROUPS = {
  '--group=unit': { folders: UNIT, only: 'none' },
  '--group=core': { folders: [...UNIT, ...CORE.map((name) => `test/${name}`)], only: 'postgres' },
};

const args = process.argv.slice(2);
const group = GROUPS[args[0] ?? ''];
if (group) {
  args.shift();
  args.push(...group.folders.map((folder) => `--roots=<rootDir>/${folder}`));
  process.env.TEST_ONLY = group.only;
}

installIfMissing();
process.env.NODE_ENV = 'test';
void require('jest').run(args);
