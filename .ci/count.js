// Prints the slowest suites and the closing line. A failed check, or a suite that could not load,
// counts as one failure.
const { existsSync, readFileSync } = require('node:fs');
const path = require('node:path');

const [testsStatus, failedChecks, ...resultFiles] = process.argv.slice(2);
const runs = resultFiles.filter(existsSync).map((file) => ({
  half: path.basename(file, '.json'),
  ...JSON.parse(readFileSync(file, 'utf8') || '{}'),
}));
const sum = (key) => runs.reduce((total, run) => total + (run[key] ?? 0), 0);

for (const { half, testResults = [] } of runs) {
  console.log(`The slowest suites (${half}):`);
  const suites = testResults.map(({ name, startTime, endTime }) => ({
    name: path.relative(process.cwd(), name),
    seconds: Math.round((endTime - startTime) / 1000),
  }));
  for (const { name, seconds } of suites.toSorted((a, b) => b.seconds - a.seconds).slice(0, 15)) {
    console.log(`${String(seconds).padStart(5)} s  ${name}`);
  }
}

const failedTests = Math.max(
  sum('numFailedTests') + sum('numRuntimeErrorTestSuites'),
  testsStatus === '0' ? 0 : 1,
);
const failed = failedTests + Number(failedChecks);
console.log(`${sum('numPassedTests')} passed, ${failed} failed`);
process.exitCode = failed === 0 ? 0 : 1;
