// What an operator does with the outbox, through the command, the admin API and the metrics: list,
// count, retry and discard messages. A database that is down is reported, and stops no other.

import pLimit from 'p-limit';
import { entryBy } from '../../coordination/history';
import { withDeadline } from '../../deadline';
import type { Depth, MessageFilter } from '../../engines/outbox/message-table';
import type { MessageState, StoredMessage } from '../../engines/outbox/rows';
import { describeError, TenancyError, withoutPasswords } from '../../errors';
import type { Runtime } from '../../module/runtime';
import { keyOfId } from '../../tenants/tenant-id';
import { errorOf, headersOf, partsOf, storedTopic } from './message-format';
import type { OutboxDatabase, Tables } from './outbox-database';
import type { OutboxDatabases } from './outbox-databases';
import type { Recipients } from './recipients';
import type { Relays } from './relays';

const DATABASES_AT_ONCE = 4;
const MEASURE_WAIT_MS = 2_000;

export interface MessageSelection {
  ids?: string[];
  tenant?: string;
  dataSource?: string;
  topic?: string;
  state?: MessageState;
}

export interface ListedMessage {
  id: string;
  /** In lower case. */
  tenantId: string | null;
  /** It will never be delivered, not even to a new tenant with that id. */
  tenantRemoved: boolean;
  dataSource: string;
  topic: string;
  key: string | null;
  state: MessageState;
  attempts: number;
  addedAt: Date;
  /** When it is tried next, if it waits for nothing else. */
  dueAt: Date | null;
  /** The last failure. */
  error: { kind: string; message: string } | null;
  payload?: unknown;
}

export interface Unreachable {
  dataSource: string;
  /** Set for a tenant's own database. */
  tenantId: string | null;
  error: string;
}

export interface MessageList {
  /** The oldest first. */
  items: ListedMessage[];
  /** Of all that are selected, listed or not. */
  counts: Record<MessageState, number>;
  unreachable: Unreachable[];
}

export interface Changed {
  count: number;
  unreachable: Unreachable[];
}

export class OutboxOperations {
  /** What each database last answered to `measure`. */
  readonly #measured = new WeakMap<OutboxDatabase, { depths: Depth[]; at: number }>();
  #measuring: Promise<unknown> | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly databases: OutboxDatabases,
    private readonly relays: Relays,
    private readonly recipients: Recipients,
  ) {}

  /** Throws if the app has no outbox. */
  static of(runtime: Runtime): OutboxOperations {
    const operations = runtime.providerOf(OutboxOperations);
    if (operations) return operations;
    throw new TenancyError(
      'TENANT_INVALID',
      'This app has no outbox. Import TenancyOutboxModule.forRoot(), or ask the service that does.',
    );
  }

  async list(selection: MessageSelection, limit: number, payloads = false): Promise<MessageList> {
    const filter = filterOf(selection);
    const counts = { pending: 0, blocked: 0, parked: 0 };
    let items: { stamp: string; item: ListedMessage }[] = [];
    const unreachable = await this.#each(selection, async ({ messages }, { source }) => {
      for (const { state, count } of await messages.depth(filter)) counts[state] += count;
      const found: typeof items = [];
      for (const message of await messages.list(filter, limit)) {
        const json = payloads && (message.payload ?? (await messages.payloadOf(message)));
        const payload = json ? { payload: JSON.parse(json) as unknown } : {};
        found.push({
          stamp: message.tenant,
          item: { ...listed(message, source.name), ...payload },
        });
      }
      items = [...items, ...found]
        .sort((a, b) => +a.item.addedAt - +b.item.addedAt)
        .slice(0, limit);
    });
    const gone = new Set<string>();
    for (const stamp of new Set(items.map((each) => each.stamp)))
      if (await this.recipients.isGone(stamp).catch(() => false)) gone.add(stamp);
    for (const { stamp, item } of items) item.tenantRemoved = gone.has(stamp);
    return { items: items.map(({ item }) => item), counts, unreachable };
  }

  /** Makes messages due now, with all of their attempts. Without ids, it takes the parked ones. */
  retry(selection: MessageSelection): Promise<Changed> {
    return this.#change('messagesRetried', selection, async ({ messages }, filter, database) => {
      const count = await messages.retry(filter);
      if (count > 0) this.relays.poll(database);
      return count;
    });
  }

  /** Deletes messages that no instance is handling. Without ids, it takes the parked ones. */
  discard(selection: MessageSelection): Promise<Changed> {
    return this.#change('messagesDiscarded', selection, async ({ messages }, filter, database) => {
      const count = await messages.removeAll(filter);
      if (count > 0) this.relays.poll(database);
      return count;
    });
  }

  /** The depth of each database. One that is slow or down keeps its last figures, which age. */
  async measure(): Promise<(Depth & { source: string })[]> {
    const limit = pLimit(DATABASES_AT_ONCE);
    const databases = this.databases.all().filter((each) => this.relays.mayHaveMessages(each));
    const ask = async (database: OutboxDatabase): Promise<void> => {
      const depths = await database.useIfMade('brief', ({ messages }) => messages.depth({}));
      this.#measured.set(database, { depths: depths ?? [], at: performance.now() });
    };
    this.#measuring ??= Promise.allSettled(databases.map((each) => limit(ask, each))).then(
      () => (this.#measuring = undefined),
    );
    await withDeadline(this.#measuring, MEASURE_WAIT_MS, () => undefined);
    return databases.flatMap((database) => {
      const { depths = [], at = 0 } = this.#measured.get(database) ?? {};
      return depths.map((depth) => ({
        ...depth,
        oldestMs: depth.oldestMs + performance.now() - at,
        source: database.source.name,
      }));
    });
  }

  /** The names of the data sources that have an outbox. */
  get sources(): string[] {
    return this.databases.sources().map(({ name }) => name);
  }

  async #change(
    action: 'messagesRetried' | 'messagesDiscarded',
    selection: MessageSelection,
    change: (tables: Tables, filter: MessageFilter, database: OutboxDatabase) => Promise<number>,
  ): Promise<Changed> {
    const state = selection.state ?? (selection.ids ? undefined : 'parked');
    const filter = { ...filterOf({ ...selection, state }), unclaimed: true };
    const { history } = this.runtime.coordination;
    const author = history.author();
    let count = 0;
    const unreachable = await this.#each(selection, async (tables, database) => {
      const changed = await change(tables, filter, database);
      count += changed;
    });
    const { tenant, dataSource, topic } = selection;
    const key = tenant === undefined ? null : keyOfId(tenant);
    if (count > 0) await history.add(entryBy(author, action, key, { count, dataSource, topic }));
    return { count, unreachable };
  }

  async #each(
    selection: MessageSelection,
    work: (tables: Tables, database: OutboxDatabase) => Promise<void>,
  ): Promise<Unreachable[]> {
    const limit = pLimit(DATABASES_AT_ONCE);
    const unreachable: Unreachable[] = [];
    const visit = (database: OutboxDatabase) =>
      database
        .useIfMade('brief', (tables) => work(tables, database))
        .catch((error: unknown) => {
          unreachable.push({
            dataSource: database.source.name,
            tenantId: (database.isDedicated && database.placement.tenantId) || null,
            error: withoutPasswords(describeError(error)),
          });
        });
    await Promise.all((await this.#databasesOf(selection)).map((each) => limit(visit, each)));
    return unreachable;
  }

  async #databasesOf({ tenant, dataSource }: MessageSelection): Promise<OutboxDatabase[]> {
    const { databases } = this;
    if (dataSource !== undefined && !this.sources.includes(dataSource)) {
      throw new TenancyError(
        'TENANT_INVALID',
        `The data source must be one that has an outbox: ${this.sources.join(', ')}.`,
      );
    }
    const snapshot =
      tenant === undefined ? undefined : await this.runtime.registry.find(keyOfId(tenant));
    if (tenant === undefined) await databases.trackAll();
    else databases.trackSources();
    // A removed tenant's messages may be left in any database that others use too.
    const common = databases
      .all()
      .filter(({ isDedicated }) => !isDedicated || tenant === undefined);
    const chosen = snapshot ? databases.allOf(snapshot) : common;
    return chosen.filter(({ source }) => (dataSource ?? source.name) === source.name);
  }
}

function filterOf({ ids, tenant, topic, state }: MessageSelection): MessageFilter {
  return {
    ids,
    tenantKey: tenant === undefined ? undefined : keyOfId(tenant),
    topic: topic === undefined ? undefined : storedTopic(topic, 'The selection'),
    states: state && [state],
  };
}

function listed(message: StoredMessage, dataSource: string): ListedMessage {
  const { id, tenant, topic, state, attempts, added_at, due_at } = message;
  return {
    id,
    tenantId: partsOf(tenant).key || null,
    tenantRemoved: false,
    dataSource,
    topic: decodeURIComponent(topic),
    key: headersOf(message).key ?? null,
    state,
    attempts,
    addedAt: new Date(added_at),
    dueAt: state === 'pending' ? new Date(Math.max(due_at, added_at)) : null,
    error: errorOf(message) ?? null,
  };
}

/** Whether a selection would take in every tenant's messages, which must be asked for by name. */
export function isUnfiltered({ ids, tenant, dataSource, topic }: MessageSelection): boolean {
  return (ids ?? tenant ?? dataSource ?? topic) === undefined;
}
