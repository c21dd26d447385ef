// Prints the closing line. A failed check, or a suite that could not load, counts as one failure.
const { readFileSync } = require('node:fs');

const [resultsFile, testsStatus, failedChecks] = process.argv.slice(2);
const results = JSON.parse(readFileSync(resultsFile, 'utf8') || '{}');
const { numPassedTests = 0, numFailedTests = 0, numRuntimeErrorTestSuites = 0 } = results;

const failedTests = Math.max(
  numFailedTests + numRuntimeErrorTestSuites,
  testsStatus === '0' ? 0 : 1,
);
const failed = failedTests + Number(failedChecks);
console.log(`${numPassedTests} passed, ${failed} failed`);
process.exitCode = failed === 0 ? 0 : 1;
