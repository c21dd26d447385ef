// Tells other instances of a message that this one has no handler for, by PostgreSQL's NOTIFY. One
// channel in one database serves all data sources and tenants. A lost notification costs only time.

import type { EventEmitter } from 'node:events';
import { withDeadline } from '../../deadline';
import type { Queue } from '../../engines/outbox/rows';
import type { PooledConnection } from '../../pools/pool';
import { boundConnection } from '../../sessions/acquire-lease';
import { Loop } from '../../loop';
import type { OutboxDatabase } from './outbox-database';

const CHANNEL = 'tenancy_outbox';
const UNBOUND = { settings: {}, readOnly: false, tenantKey: '' };
/** With less, the app needs the connection more than the outbox does. */
const MIN_BUDGET = 10;
const CHECK_EVERY_MS = 10_000;
const MAX_UNSENT = 1_000;

export interface Notification extends Queue {
  readonly source: string;
}

type Client = EventEmitter & { query(text: string): Promise<unknown> };

export class Notifications {
  readonly #unsent = new Set<string>();
  readonly #sending = new Loop(() => this.#send(), ignore);
  readonly #listening = new Loop(() => this.#listen(), ignore);
  #listener: PooledConnection | undefined;
  #checkAt = 0;
  #isStopped = false;

  /** @param onNotification Absent in an instance that has no handler, and so does not listen. */
  constructor(
    private readonly database: OutboxDatabase,
    private readonly onNotification: ((notification: Notification) => void) | undefined,
  ) {}

  send({ source, tenant, topic }: Notification): void {
    if (this.#unsent.size < MAX_UNSENT) this.#unsent.add(`${source} ${tenant} ${topic}`);
    this.#sending.run();
  }

  /** Listens, again if the connection has been lost. */
  tick(): void {
    if (!this.onNotification || performance.now() < this.#checkAt) return;
    this.#checkAt = performance.now() + CHECK_EVERY_MS;
    this.#listening.run();
  }

  async stop(): Promise<void> {
    this.#isStopped = true;
    this.#close();
    await withDeadline(this.#sending.idle, 1_000, ignore);
  }

  async #send(): Promise<void> {
    const texts = [...this.#unsent];
    this.#unsent.clear();
    const notify = `SELECT pg_notify('${CHANNEL}', text) FROM unnest(?::text[]) text`;
    if (texts.length > 0) await this.database.use('pooled', ({ sql }) => sql(notify, [texts]));
  }

  async #listen(): Promise<void> {
    if (this.#listener) await this.#listener.connection.ping().catch(() => this.#close());
    if (this.#listener || this.#isStopped) return;
    const { source, placement } = this.database;
    const { primary } = placement;
    const endpoint = source.placements.endpoints.variant(primary, 'monitor', this.database.name);
    const own = { ...endpoint, key: `${endpoint.key} outbox` };
    const pooled = (this.#listener = await boundConnection(source, own, 'monitor', UNBOUND));
    // Behind a pooler, the backend that listens would go to another client.
    const isUseless =
      pooled.connection.server?.backend === undefined || pooled.pool.server.budget < MIN_BUDGET;
    if (isUseless) this.#checkAt = Infinity;
    if (isUseless || this.#isStopped) return this.#close();
    try {
      const client = (await pooled.connection.expose(UNBOUND)) as Client;
      client.on('notification', ({ payload = '' }: { payload?: string }) => {
        const [name = '', tenant = '', topic = ''] = payload.split(' ');
        this.onNotification?.({ source: name, tenant, topic });
      });
      client.on('error', () => (this.#checkAt = 0));
      await pooled.connection.enqueue(() => client.query(`LISTEN ${CHANNEL}`));
    } catch {
      this.#close();
    }
  }

  #close(): void {
    this.#listener?.pool.release(this.#listener, { discard: true });
    this.#listener = undefined;
  }
}

function ignore(): undefined {
  return undefined;
}
