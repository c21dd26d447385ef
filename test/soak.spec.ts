import { execFile } from 'node:child_process';
import path from 'node:path';
import { SHORT } from '../bench/soak/plan';
import type { Report } from '../bench/soak/report';
import { describeWith } from './support/servers';

const SCRIPT = path.join(__dirname, '..', 'scripts', 'soak.js');
const TIMEOUT_MS = (SHORT.minutes + 12) * 60_000;

function soak(...args: string[]): Promise<Report & { status: unknown }> {
  return new Promise((resolve, reject) => {
    execFile(process.execPath, [SCRIPT, '--short', '--json', ...args], (error, stdout, stderr) => {
      if (!stdout) reject(new Error(`The soak gave no report:\n${stderr}`));
      else resolve({ ...JSON.parse(stdout), status: error?.code ?? 0 });
    });
  });
}

describeWith('postgres', 'The short soak', () => {
  jest.setTimeout(TIMEOUT_MS);

  it('keeps every promise through two rounds of every fault', async () => {
    const { checks, figures, status } = await soak();
    expect(checks.filter(({ violations }) => violations > 0)).toEqual([]);
    expect(figures).toMatchObject({ operations: SHORT.operations, faults: 14 });
    expect(status).toBe(0);
  });

  it('fails every one of its checks when the app is sabotaged', async () => {
    const { checks, status } = await soak('--sabotage');
    expect(checks).toHaveLength(14);
    expect(checks.filter(({ violations }) => violations === 0)).toEqual([]);
    expect(status).toBe(1);
  });

  it('refuses a seed that is not a number', async () => {
    await expect(soak('--seed', 'x')).rejects.toThrow('Give a whole number');
  });
});
