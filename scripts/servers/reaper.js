// Ends a sandbox's servers and deletes its folder when stdin closes. The owner holds the other end,
// so that happens however the owner ends, also by SIGKILL. Each line lists the servers now running.
const { rmSync } = require('node:fs');
const { createInterface } = require('node:readline');
const { setTimeout: sleep } = require('node:timers/promises');

const folder = String(process.argv[2]);
let lastLine = '';

/** @type {(pid: string | undefined, name: string | 0 | undefined) => boolean} */
function signal(pid, name) {
  try {
    return process.kill(Number(pid), name);
  } catch {
    return false;
  }
}

async function reap() {
  const servers = (lastLine.match(/\d+:\w+/g) ?? []).map((entry) => entry.split(':'));
  let running = servers.filter(([pid, killSignal]) => signal(pid, killSignal));
  for (let waited = 0; running.length > 0 && waited < 10_000; waited += 20) {
    await sleep(20);
    running = running.filter(([pid]) => signal(pid, 0));
  }
  for (const [pid] of running) signal(pid, 'SIGKILL');
  rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
}

createInterface({ input: process.stdin })
  .on('line', (line) => (lastLine = line))
  .on('close', () => void reap());
