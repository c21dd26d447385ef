// The admin connections of one move, export or import. They are closed, never pooled, since they
// carry settings and locks of their own. Closing one ends whatever it is doing.

import { withDeadline } from '../deadline';
import type { Endpoint } from '../engines/endpoint';
import type {
  TransferConnection,
  TransferEngine,
  TransferSession,
} from '../engines/transfer/transfer-engine';
import { transferFor } from '../engines/transfer/transfer-for';
import { TenancyError } from '../errors';
import { boundConnection } from '../sessions/acquire-lease';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { withAdminSession } from './admin-session';
import { askRole, granteeOf } from './roles';
import { followSearchPath } from './search-paths';

const UNBOUND = { settings: {}, readOnly: false, tenantKey: '' };
const CONNECT_WAIT_MS = 30_000;

export interface OpenSession extends TransferSession {
  readonly pinned: Pinned;
  isUsable(): boolean;
  close(): void;
}

export function transferEngineOf({ name, options }: NamedDataSource): TransferEngine {
  const engine = transferFor(String(options.type));
  if (engine) return engine;
  throw new TenancyError(
    'TENANT_INVALID',
    `The data source "${name}" is ${options.type}. Only tenants on PostgreSQL, MySQL and MariaDB can be moved, exported or imported.`,
  );
}

export class TransferSessions {
  readonly #closers = new Set<() => void>();
  #closed = false;

  async open(pinned: Pinned): Promise<OpenSession> {
    await followSearchPath(pinned, { asAdmin: true });
    const { link, close } = await this.#connect(pinned, pinned.placement.admin);
    const isUsable = () => link.connection.usable;
    try {
      return { ...(await transferEngineOf(pinned.source).open(link)), pinned, isUsable, close };
    } catch (error) {
      close();
      throw error;
    }
  }

  close(): void {
    this.#closed = true;
    for (const close of this.#closers) close();
  }

  async #connect(pinned: Pinned, endpoint: Endpoint) {
    const { source, placement } = pinned;
    const connecting = boundConnection(source, endpoint, 'admin', UNBOUND);
    const pooled = await withDeadline(connecting, CONNECT_WAIT_MS, () => {
      connecting.then((late) => late.pool.release(late)).catch(() => undefined);
      throw new TenancyError(
        'POOL_EXHAUSTED',
        `The data source "${source.name}" had no connection to spare in ${CONNECT_WAIT_MS} ms. A move takes up to six. Raise connectionBudget.`,
      );
    });
    const { connection } = pooled;
    const close = (): void => {
      if (!this.#closers.delete(close)) return;
      connection.destroy(new Error('The connection was closed'));
      pooled.pool.release(pooled, { discard: true });
    };
    this.#closers.add(close);
    if (this.#closed) close();
    const link: TransferConnection = {
      connection,
      placement,
      layout: source.layout,
      client: await connection.expose(UNBOUND),
      async runtimeRole() {
        const role = await granteeOf(pinned, placement.primary);
        return role && role !== (await askRole(pinned, placement.admin)) ? role : undefined;
      },
      administer: (work) => withAdminSession(pinned, { exclusive: true }, work),
      another: async (work, extra) => {
        const options = { ...endpoint.options, extra: { ...endpoint.options.extra, ...extra } };
        const key = extra ? `${endpoint.key} ${JSON.stringify(extra)}` : endpoint.key;
        const other = await this.#connect(pinned, { ...endpoint, key, options });
        return work(other.link).finally(other.close);
      },
    };
    return { link, close };
  }
}

/** Runs `work` on a connection that is closed after it. */
export async function withTransferSession<T>(
  pinned: Pinned,
  work: (session: OpenSession) => Promise<T>,
): Promise<T> {
  const sessions = new TransferSessions();
  try {
    return await work(await sessions.open(pinned));
  } finally {
    sessions.close();
  }
}
