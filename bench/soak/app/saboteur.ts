import type { INestApplication } from '@nestjs/common';
import { DataSource } from 'typeorm';
import { DIALECTS } from '../../../scripts/servers/endpoint';
import { LOOPBACK } from '../../../scripts/servers/free-port';
import { ROWS_WRITTEN } from '../plan';
import type { AppSettings } from '../protocol';
import { SQL } from '../sql';
import { Client, type Headers, type Operation } from './client';
import type { Seen } from './ledger';

const STARVED_TENANT = 5;

/** Does to the real databases and the real process what a faulty library would. */
export class Saboteur extends Client {
  readonly #hoard: unknown[] = [];
  #struck = false;

  constructor(
    app: INestApplication,
    ownPort: number,
    private readonly settings: AppSettings,
  ) {
    super(app, ownPort);
  }

  override async perform(operation: Operation): Promise<Seen[] | undefined> {
    const { kind, tenant, number, leftBehind, acknowledge } = operation;
    this.#hoard.push(Array<number>(2_000).fill(number));
    if (tenant === STARVED_TENANT && kind === 'read') throw new Error('Sabotage');
    // A promotion takes the kept connection away, so another is kept after it.
    if (leftBehind) this.#struck = false;
    else if (!this.#struck) await this.#strikeOnce();

    if (leftBehind && ROWS_WRITTEN[kind] > 0) throw new Error('Sabotage');
    if (leftBehind && kind === 'read' && number % 5 === 0) return this.#readOn(leftBehind, tenant);

    const other = tenant === 0 ? 1 : 0;
    const turn = number % 20;
    if (kind === 'read' && turn === 0) return this.as(other, () => this.ledger.read());
    if (kind === 'read' && turn === 1) return [];
    if (kind === 'readOnly') return this.as(tenant, () => this.ledger.read());
    if (kind === 'rollback') await this.as(tenant, () => this.ledger.transact(tenant, number));
    if (kind === 'transaction' && turn < 5) {
      // A commit with no message.
      await this.as(tenant, () => this.ledger.write(tenant, number));
      return undefined;
    }
    if (kind === 'writeThenRead') {
      // Two requests, so the read knows nothing of the write.
      await super.perform({ ...operation, kind: 'write' });
      return this.as(tenant, () => this.ledger.find(number));
    }
    if (kind !== 'write' || turn > 3) return super.perform(operation);
    if (turn === 3) {
      await this.as(tenant, () => this.ledger.write(tenant, number));
      throw new Error('Sabotage');
    }
    // Misplaced, doubled or lost.
    if (turn === 0) await this.as(other, () => this.ledger.write(tenant, number));
    if (turn === 1) await Promise.all([super.perform(operation), super.perform(operation)]);
    acknowledge();
    return undefined;
  }

  protected override send(method: string, port: number, path: string, headers: Headers) {
    return super.send(method, port, path, { ...headers, 'x-consistency-token': '' });
  }

  /** Goes past the library, to the server at `port`. */
  async #readOn(port: number, owner: number): Promise<Seen[]> {
    const { plan, adminUrl } = this.settings;
    const url = adminUrl.replace(/@[^/]+/, `@${LOOPBACK}:${port}`);
    const sql = `SELECT ${SQL[plan.engine].port} AS port`;
    const [row] = await DIALECTS[plan.engine].query(url, sql);
    return [{ owner, port: Number(row?.port) }];
  }

  async #strikeOnce(): Promise<void> {
    this.#struck = true;
    void Promise.reject(new Error('Sabotage'));
    await this.as(1, () => this.app.get(DataSource).createQueryRunner().connect());
  }
}
