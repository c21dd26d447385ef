import { execFile } from 'node:child_process';
import path from 'node:path';
import { SHORT } from '../bench/soak/plan';
import type { Report } from '../bench/soak/report';
import { describeWith } from './support/servers';

const SCRIPT = path.join(__dirname, '..', 'scripts', 'soak.js');

jest.setTimeout((SHORT.minutes + 12) * 60_000);

function soak(...args: string[]): Promise<Report & { status: unknown }> {
  return new Promise((resolve, reject) => {
    execFile(process.execPath, [SCRIPT, '--short', '--json', ...args], (error, stdout, stderr) => {
      if (!stdout) reject(new Error(`The soak gave no report:\n${stderr}`));
      else resolve({ ...JSON.parse(stdout), status: error?.code ?? 0 });
    });
  });
}

function keepsEveryPromise(engine: string): void {
  it('keeps every promise through every fault', async () => {
    const { checks, figures, status } = await soak('--engine', engine);
    expect(checks.filter(({ violations }) => violations > 0)).toEqual([]);
    expect(figures).toMatchObject({ engine, faults: 12, promotions: 2 });
    expect(figures.operations).toBeGreaterThanOrEqual(SHORT.operations);
    expect(figures['messages delivered']).toBeGreaterThan(0);
    expect(status).toBe(0);
  });
}

describeWith(['postgres', 'pgbouncer', 'pgDump'], 'The short soak on postgres', () =>
  keepsEveryPromise('postgres'),
);

describeWith('mariadb', 'The short soak on mariadb', () => {
  keepsEveryPromise('mariadb');

  it('fails every one of its checks when the app is sabotaged', async () => {
    const { checks, status } = await soak('--engine', 'mariadb', '--sabotage');
    expect(checks).toHaveLength(19);
    expect(checks.filter(({ violations }) => violations === 0)).toEqual([]);
    expect(status).toBe(1);
  });

  it.each([
    ['--seed', 'Give a whole number'],
    ['--engine', 'Allowed choices are postgres, mariadb, mysql'],
  ])('refuses a wrong %s', async (option, message) => {
    await expect(soak(option, 'x')).rejects.toThrow(message);
  });
});
