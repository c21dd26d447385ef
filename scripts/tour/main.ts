import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { choosePostgres } from '../servers/find-postgres';
import { Client } from './client';
import { type Shop, startShop } from './shop';
import { runTour } from './tour';

const BUILD = path.join(__dirname, '..', '..');

const once = process.argv.includes('--once');
// npm passes a signal on only to its shell, which may die without passing it further.
const parent = process.ppid;
let interrupted = false;
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, () => (interrupted = true));
}

async function serveUntilInterrupted({ gateway, billing, orders, password }: Shop): Promise<void> {
  const { url, headers } = await new Client(gateway.url).logIn('user@acme.example', password);
  const auth = '-H "authorization: $AUTH"';
  console.log(`
Open ${url} and log in with the password ${password} as
  user@acme.example, user@globex.example, user@initech.example or admin@shop.example

Or try it as acme, whose token lasts an hour:
  AUTH='${headers.authorization}'
  curl ${url}/orders ${auth} -H 'content-type: application/json' -d '{"sku":"magnet"}'
  curl ${url}/orders ${auth}
  curl ${url}/invoices ${auth}

Ctrl-C stops the services and the servers, and deletes their data.`);

  while (!interrupted && process.ppid === parent) {
    // One instance of orders may go: the shop is meant to outlive that.
    const isUp = gateway.running && billing.running && orders.some(({ running }) => running);
    if (!isUp) throw new Error('A service exited.');
    await sleep(100);
  }
}

async function main(): Promise<void> {
  choosePostgres();
  console.log('Starting PostgreSQL, the gateway, billing and two instances of orders...');
  const shop = await startShop({ apps: path.join(BUILD, 'apps'), root: path.dirname(BUILD) });
  try {
    const { primary, replica } = shop.cluster;
    console.log(`They are up: the primary on :${primary.port}, the replica on :${replica.port}`);
    if (interrupted) return;
    const wrong = await runTour(shop);
    console.log(wrong === 0 ? '\nEvery answer was right.' : `\nWrong answers: ${wrong}.`);
    if (wrong > 0) process.exitCode = 1;
    if (!once) await serveUntilInterrupted(shop);
  } finally {
    await shop.stop();
  }
}

main().catch((error: unknown) => {
  if (!interrupted) console.error(error);
  process.exitCode = 1;
});
