// Runs every check that needs no server, a few at a time, and prints the output of those that fail.
const { exec } = require('node:child_process');
const { availableParallelism } = require('node:os');
const { installIfMissing, root } = require('./bootstrap');

/** Slowest first, so that the last to start ends soon. */
const CHECKS = [
  'npx eslint .',
  'npm run --silent check:api',
  'npm run --silent typecheck',
  'npm run --silent check:docs',
  'npx prettier --check .',
];

/**
 * @param {string} command
 * @returns {Promise<void>}
 */
function check(command) {
  return new Promise((resolve) => {
    exec(command, { cwd: root, maxBuffer: Infinity }, (error, stdout, stderr) => {
      console.log(error ? `FAILED: ${command}\n${stdout}${stderr}` : `passed: ${command}`);
      if (error) process.exitCode = 1;
      resolve();
    });
  });
}

installIfMissing();
const limit = require('p-limit')(availableParallelism());
for (const command of CHECKS) void limit(check, command);
