const { spawnSync } = require('node:child_process');
const { existsSync, writeFileSync } = require('node:fs');
const path = require('node:path');
const { npm, root } = require('./bootstrap');

const driver = path.join(root, 'node_modules', 'better-sqlite3');

/** Asks another process, because a binary built for another Node can crash the one that loads it. */
function sqliteDriverLoads() {
  const open = `new (require('better-sqlite3'))(':memory:')`;
  return spawnSync(process.execPath, ['-e', open], { cwd: root }).status === 0;
}

/** The install skips this build, which needs a download or a compiler. It is tried once. */
function tryToBuildSqliteDriver() {
  const failed = path.join(driver, `.build-failed-${process.version}`);
  if (!existsSync(driver) || existsSync(failed) || sqliteDriverLoads()) return;
  console.log('Building better-sqlite3, once...');
  // The tests' databases are tiny, and optimising SQLite is most of the build's time.
  const env = { CFLAGS: '-O0', CXXFLAGS: '-O0', JOBS: 'max', ...process.env };
  const built = npm(['run', 'install', '--prefix', driver], { stdio: 'ignore', env });
  if (!built) writeFileSync(failed, '');
}

module.exports = { sqliteDriverLoads, tryToBuildSqliteDriver };
