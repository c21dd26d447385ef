import { Command, InvalidArgumentError, Option } from 'commander';
import { choosePostgres } from '../../scripts/servers/find-postgres';
import { drive } from './drive';
import { findLeaks } from './leaks';
import { FULL, type Plan, SHORT } from './plan';
import { format, type Report, reportOn } from './report';
import { SQL } from './sql';
import { Stage } from './stage';
import { readStoredRows } from './stored-rows';

/** For the last fault to end, and for the checks. */
const GRACE_MINUTES = 10;

const between = (min: number, max: number) => (text: string) => {
  if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
  throw new InvalidArgumentError(`Give a whole number from ${min} to ${max}.`);
};

const { short, json, ...given } = new Command('npm run soak --')
  .addOption(
    new Option('--engine <name>', 'the database').choices(Object.keys(SQL)).default('postgres'),
  )
  .option('--short', 'the form that the tests run')
  .option('--seed <n>', 'decides the operations and the order of faults', between(0, 2 ** 31), 1)
  .option('--operations <n>', 'how many, at least', between(SHORT.operations, 2_000_000))
  .option('--minutes <n>', 'stop, check and fail after this long', between(1, 1_440))
  .option('--sabotage', 'misbehave, to see the checks fail', false)
  .option('--json', 'print the report as JSON')
  .parse()
  .opts<Pick<Plan, 'engine' | 'seed' | 'sabotage'> & { short?: boolean; json?: boolean }>();

async function soak(plan: Plan): Promise<Report> {
  const elapsed = () => performance.now() / 1000;
  const progress = (line: string) =>
    console.error(`${elapsed().toFixed(0).padStart(5)} s  ${line}`);
  if (plan.engine === 'postgres') choosePostgres(progress);
  const stage = await Stage.start(plan);
  try {
    await stage.populate();
    progress(`${plan.tenants} tenants created`);
    const journal = await drive(stage, progress);
    await stage.waitForOutbox();
    const leaks = await findLeaks(stage);
    const uncaught = [...journal.steps, ...stage.closed].flatMap((seen) => seen.uncaught);
    const stored = await readStoredRows(stage);
    const { roster } = stage;
    const pausesMs = [...stage.moved.values()].map(({ pauseMs }) => pauseMs);
    return reportOn({ ...journal, ...stored, plan, roster, pausesMs, leaks, uncaught }, elapsed());
  } finally {
    await stage.stop();
  }
}

/** The servers and the apps end with this process. */
function fail(reason: unknown): never {
  console.error('The soak failed:', reason);
  process.exit(1);
}

const plan: Plan = { ...(short ? SHORT : FULL), ...given };
setTimeout(() => fail('it hangs.'), (plan.minutes + GRACE_MINUTES) * 60_000).unref();
soak(plan).then((report) => {
  console.log(json ? JSON.stringify(report) : format(report));
  if (report.checks.some(({ violations }) => violations > 0)) process.exitCode = 1;
}, fail);
