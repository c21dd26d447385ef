// Runs before anything is installed, so it uses only Node's own modules.
const { spawnSync } = require('node:child_process');
const { existsSync } = require('node:fs');
const path = require('node:path');

const root = path.join(__dirname, '..');

/**
 * @param {string[]} args
 * @param {import('node:child_process').SpawnSyncOptions} [options]
 * @returns {boolean} whether npm succeeded
 */
function npm(args, options) {
  const shell = process.platform === 'win32';
  return spawnSync('npm', args, { cwd: root, stdio: 'inherit', shell, ...options }).status === 0;
}

/** @returns {boolean} whether it had to install, which also builds the library */
function installIfMissing() {
  // npm writes this file last, so an interrupted install is done again.
  if (existsSync(path.join(root, 'node_modules', '.package-lock.json'))) return false;
  console.log('Installing dependencies...');
  if (!npm(['ci', '--include=dev', '--no-audit', '--no-fund'])) process.exit(1);
  return true;
}

module.exports = { root, npm, installIfMissing };
