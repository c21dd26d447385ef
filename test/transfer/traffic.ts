import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { DataSource } from 'typeorm';
import { waitFor } from '../support/servers';
import type { Isolation, Shop } from './world';

interface Served {
  db: DataSource;
  as: <T>(tenantId: string, work: () => T) => Promise<Awaited<T>>;
}

const LEVELS = ['READ COMMITTED', 'REPEATABLE READ', 'SERIALIZABLE'] as const;
/** Serializable transactions may lose to each other. MySQL also fails some that DDL waits for. */
const CONFLICTS = { postgres: /could not serialize/, mariadb: /^$/, mysql: /Deadlock/ };

/**
 * Writers that remember what was acknowledged. Each has an account, and in turn saves an item, adds
 * one in a transaction, and deletes one with its lines. After each it reads through the next instance.
 */
export async function startTraffic(
  shop: Shop,
  id: string,
  instances: Served[],
  { reads = true } = {},
) {
  const [kept, made] = [new Set<string>(), [] as string[]];
  const [errors, stale]: [string[], string[]] = [[], []];
  const balances = new Map<string, number>();
  let [running, steps] = [true, 0];

  async function write(worker: number, { db, as }: Served, reader: Served): Promise<void> {
    const account = randomUUID();
    const sql = (text: string, values: unknown[], on: Pick<DataSource, 'query'> = db) =>
      on.query(shop.marks(text), values);
    await as(id, () =>
      sql('INSERT INTO account (id, name, balance) VALUES (?, ?, 0)', [account, account]),
    );
    balances.set(account, 0);
    let last = 'none';
    const step = async (count: number, token: string) => {
      if (count % 3 === 0) await db.manager.save('item', { token, owner: { id: account } });
      else if (count % 3 === 1) {
        await db.transaction(
          LEVELS[(worker + count) % 3 === 0 ? 0 : (count % 2) + 1]!,
          async (manager) => {
            const [{ balance }] = await sql(
              'SELECT balance FROM account WHERE id = ?',
              [account],
              manager,
            );
            const item = await manager.insert('item', { token, owner: { id: account } });
            await sql(
              'INSERT INTO line (item, place) VALUES (?, 1)',
              [item.identifiers[0]?.id],
              manager,
            );
            await sql(
              'UPDATE account SET balance = ? WHERE id = ?',
              [balance + 1, account],
              manager,
            );
          },
        );
        balances.set(account, balances.get(account)! + 1);
        last = token;
      } else if (count % 2 === 0) {
        const [item] = await sql('SELECT id FROM item WHERE token = ?', [last]);
        await sql('DELETE FROM item WHERE id = ?', [item?.id ?? 0]);
        return void kept.delete(last);
      } else return;
      kept.add(token);
      made.push(token);
      const found =
        reads &&
        (await reader.as(id, () => sql('SELECT 1 FROM item WHERE token = ?', [token], reader.db)));
      if (found && found.length !== 1) stale.push(token);
    };
    for (let count = 0; running; count++, steps++, await sleep(5)) {
      await as(id, () => step(count, `t-${account}-${count}`)).catch((error: Error) => {
        if (!CONFLICTS[shop.cluster.type].test(error.message)) errors.push(error.message);
      });
    }
  }

  const workers = [0, 1, 2, 3].map((n) =>
    write(n, instances[n % instances.length]!, instances[(n + 1) % instances.length]!),
  );
  const goOn = (from = steps) =>
    Promise.race([waitFor('more writes', () => steps > from + 24), ...workers]);
  await goOn();
  return {
    errors,
    goOn,

    async stop() {
      await goOn();
      running = false;
      await Promise.all(workers);
    },

    /** Compares what was acknowledged with what a placement has. */
    async expectIn(isolation: Isolation, on = shop.cluster) {
      const read = (text: string) =>
        shop.inside(id, isolation, text.replace('WHERE', `WHERE tenant = '${id}' AND`), on);
      const tokens = async (table: string) =>
        (await read(`SELECT token FROM $.${table} WHERE token LIKE 't-%'`))
          .map(({ token }) => token)
          .sort();
      expect(stale).toEqual([]);
      expect(await tokens('item')).toEqual([...kept].sort());
      expect(await tokens('audit')).toEqual(made.toSorted());
      expect(await read('SELECT * FROM $.line WHERE item NOT IN (SELECT id FROM $.item)')).toEqual(
        [],
      );
      const accounts = await read("SELECT id, balance FROM $.account WHERE name LIKE '%-%'");
      expect(new Map(accounts.map(({ id, balance }) => [id, balance]))).toEqual(balances);
    },
  };
}
