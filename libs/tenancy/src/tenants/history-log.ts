// The history of administrative changes: who made which, and when. An entry names the fields that
// changed and never their values, so it holds no secret.

export const ACTIONS = [
  'created',
  'updated',
  'suspended',
  'resumed',
  'removed',
  'dropped',
  'moved',
  'cleanedUp',
  'exported',
  'migrated',
  'reverted',
  'messagesRetried',
  'messagesDiscarded',
  'serviceForgotten',
] as const;

export type Action = (typeof ACTIONS)[number];

/** Who makes a change. */
export interface Author {
  /** The user, if one is known. */
  readonly actor: string | null;
  /** In a request, by the `tenancy` command, or by the app's own background work. */
  readonly via: 'request' | 'command' | 'app';
  /** The client's IP address. */
  readonly address: string | null;
  readonly service: string;
}

export interface NewEntry extends Author {
  readonly at: Date;
  readonly action: Action;
  /** In lower case. `null` for a change to no single tenant. */
  readonly tenantId: string | null;
  readonly detail: Readonly<Record<string, string | number | boolean | string[] | undefined>>;
}

export interface HistoryEntry extends NewEntry {
  /** Rises with each entry. */
  readonly id: number;
}

export interface HistoryQuery {
  /** A tenant's key. */
  tenant?: string;
  action?: Action;
  /** Only entries with a lower id. */
  before?: number;
  limit: number;
}

export interface HistoryLog {
  add(entry: NewEntry): Promise<void>;
  /** The newest first. */
  list(query: HistoryQuery): Promise<HistoryEntry[]>;
}

const MAX_IN_MEMORY = 1_000;

/** The history of an app that has no database for it. */
export class MemoryHistory implements HistoryLog {
  readonly #entries: HistoryEntry[] = [];

  add(entry: NewEntry): Promise<void> {
    this.#entries.unshift({ id: (this.#entries[0]?.id ?? 0) + 1, ...entry });
    this.#entries.splice(MAX_IN_MEMORY);
    return Promise.resolve();
  }

  list({ tenant, action, before = Infinity, limit }: HistoryQuery): Promise<HistoryEntry[]> {
    const found = this.#entries.filter(
      (entry) =>
        entry.id < before &&
        entry.tenantId === (tenant ?? entry.tenantId) &&
        entry.action === (action ?? entry.action),
    );
    return Promise.resolve(found.slice(0, limit));
  }
}
