import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { describeWith, sharedCluster } from '../support/servers';

const AGENTS = ['opentelemetry', 'sentry', 'dd-trace', 'observe'];
const SUITES = [
  'agents/traced-app.ts',
  'isolation/binding.spec.ts',
  'isolation/conformance.spec.ts',
  'transactions/transactions.spec.ts',
  'transactions/outcome.spec.ts',
];
const RUNS = AGENTS.flatMap((agent) => ['on', 'off'].map((options) => [agent, options]));

describeWith(['postgres', 'mariadb'], 'the isolation and transaction suites', () => {
  afterEach(async () => {
    for (const engine of ['postgres', 'mariadb'] as const)
      await sharedCluster(engine).dropDatabases();
  });

  it.each(RUNS)(
    'pass under %s, with its options %s',
    async (agent, options) => {
      const env = {
        ...process.env,
        AGENT_OPTIONS: options,
        TEST_ONLY: 'postgres,mariadb',
        TEST_PATH: expect.getState().testPath,
      };
      const script = join(__dirname, 'run-suites.js');
      const child = spawn(process.execPath, ['--test-reporter=tap', script, agent, ...SUITES], {
        env,
      });
      const [[code], report, errors] = await Promise.all([
        once(child, 'exit'),
        text(child.stdout),
        text(child.stderr),
      ]);
      const failures = report.match(/^ *not ok [^]*?^ *\.\.\.$/gm) ?? [];
      const causes = failures.filter((each) => !each.includes('subtestsFailed'));
      if (code !== 0) throw new Error([errors, ...causes].join('\n') || report.slice(-2_000));
      expect(Number(/^# pass (\d+)/m.exec(report)?.[1])).toBeGreaterThan(100);
    },
    600_000,
  );
});
