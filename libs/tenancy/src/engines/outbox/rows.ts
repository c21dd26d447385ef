// The rows of an outbox and an inbox. All of their text is ASCII, so no character set can change it,
// and their times are Unix ms on the database's clock. These forms are stored: they can only gain.

/** `blocked`: an earlier message with its key is still there. */
export type MessageState = 'pending' | 'blocked' | 'parked';

export const MESSAGE_ID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
export const MESSAGE_STATES: readonly MessageState[] = ['pending', 'blocked', 'parked'];

/** What `Outbox.add` stores. The database gives it its place in line, and its times. */
export interface NewMessage {
  readonly id: string;
  /** The tenant's key and creation. Empty for no tenant. */
  readonly tenant: string;
  readonly topic: string;
  /** Equal for the messages that keep their order. */
  readonly key_hash: string | null;
  /** JSON: the key as it was given, and the sender's trace and trust. */
  readonly headers: string;
  readonly payload: string;
}

export const NEW_COLUMNS = ['id', 'tenant', 'topic', 'key_hash', 'headers', 'payload'] as const;

export interface StoredMessage extends Omit<NewMessage, 'payload'> {
  /** Its place in one table. A table that is made anew or restored gives the same number again. */
  readonly seq: number;
  /** It comes before `seq` in the order of a key's messages. */
  readonly epoch: number;
  /** Left out if it is long. */
  readonly payload: string | null;
  readonly state: MessageState;
  /** Those that have failed. */
  readonly attempts: number;
  /** JSON: why the last one did. */
  readonly error: string | null;
  readonly added_at: number;
  readonly due_at: number;
}

/** The `epoch` of the message that has its key's turn. None that commits later gets ahead of it. */
export const HAS_TURN = -1;
/** The `epoch` of messages that a move has brought. They come before those that were added here. */
export const BROUGHT = 0;

/** The messages of one tenant on one topic. */
export interface Queue {
  readonly tenant: string;
  readonly topic: string;
}

/** What tells a message from all others, and places it in its key and queue. */
export type MessageRef = Pick<
  StoredMessage,
  'seq' | 'id' | 'epoch' | 'key_hash' | 'state' | 'tenant' | 'topic'
>;

export const REF_COLUMNS = 'seq, id, epoch, key_hash, state, tenant, topic';

/** An instance's hold on messages. If it is not renewed in time, another instance takes them. */
export interface Claim {
  readonly by: string;
  readonly timeoutMs: number;
}

/** The `due_at` of a parked message. */
export const NEVER = Number.MAX_SAFE_INTEGER;

/** The `error` of a message whose claim ran out. */
export const CLAIM_EXPIRED =
  '["ClaimExpired","The instance that had the message stopped answering"]';

/** A longer payload is read only when its handler starts, so that a batch stays small. */
const INLINE_BYTES = 4_096;

export const STORED_COLUMNS = `${REF_COLUMNS}, headers, attempts, error, added_at, due_at,
  CASE WHEN octet_length(payload) <= ${INLINE_BYTES} THEN payload END AS payload`;

/** A row of `STORED_COLUMNS`. Drivers give a bigint as text. */
export function storedMessage(row: Record<string, unknown>): StoredMessage {
  row.seq = Number(row.seq);
  row.attempts = Number(row.attempts);
  row.added_at = Number(row.added_at);
  row.due_at = Number(row.due_at);
  return row as unknown as StoredMessage;
}

/** What a tenant's messages are stored under while a move takes them away. No relay claims those. */
export function leaving(tenant: string): string {
  return `${tenant}@leaving`;
}
