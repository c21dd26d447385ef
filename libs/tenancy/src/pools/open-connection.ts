// One attempt to connect to one host. It ends within its time-out whatever the driver does, and leaves
// no connection behind when it fails.

import { outsideContext } from '../context/context';
import { noAnswer } from '../deadline';
import type { Connection } from '../engines/connection';
import type { Endpoint } from '../engines/endpoint';
import { driverErrorOf, type Engine } from '../engines/engine';
import { TenancyError } from '../errors';

/** A new connection, and the host that it is to. */
export interface Opened {
  readonly connection: Connection;
  readonly host: Endpoint;
}

export function isTimeout(error: unknown): boolean {
  return /^ETIMED?OUT$/.test(driverErrorOf(error).code ?? '');
}

/** @param onLogin Returns how long the attempt may now wait in a pooler's queue, if there is a pooler. */
export function openConnection(
  engine: Engine,
  host: Endpoint,
  onLost: () => void,
  signal: AbortSignal,
  onLogin?: (isPooler?: boolean) => number | undefined,
): Promise<Opened> {
  const attempt = new AbortController();
  const timeoutMs = engine.connectTimeoutMs?.(host.options);
  // The socket is opened with no context, or its listeners would all run as this tenant.
  return outsideContext(
    () =>
      new Promise<Opened>((resolve, reject) => {
        signal.throwIfAborted();
        const fail = (reason: Error): void => {
          finish();
          reject(reason);
          attempt.abort(reason);
        };
        const aborted = (): void => fail(signal.reason as Error);
        let timer = timeoutMs && setTimeout(() => fail(noAnswer(timeoutMs)), timeoutMs);
        const loggedIn = (isPooler?: boolean): void => {
          const waitMs = onLogin?.(isPooler);
          if (waitMs === undefined) return;
          clearTimeout(timer);
          timer = setTimeout(() => fail(poolerIsFull(host, waitMs)), waitMs);
        };
        const finish = (): void => {
          clearTimeout(timer);
          signal.removeEventListener('abort', aborted);
        };
        signal.addEventListener('abort', aborted);
        engine.connect(host, onLost, attempt.signal, loggedIn).then((connection) => {
          finish();
          if (attempt.signal.aborted) void closeConnection(connection);
          else resolve({ connection, host });
        }, fail);
      }),
  );
}

function poolerIsFull({ server }: Endpoint, waitMs: number): TenancyError {
  return new TenancyError(
    'POOL_EXHAUSTED',
    `The pooler at ${server} accepted a log-in, but had no connection to its database within ${waitMs} ms. Give the pooler more, or raise pool.waitTimeoutMs.`,
  );
}

const CLOSE_TIMEOUT_MS = 1_000;

/** Says goodbye to the server, and hangs up if that is not answered. It never rejects. */
export function closeConnection(connection: Connection): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(() => {
      connection.destroy(noAnswer(CLOSE_TIMEOUT_MS));
      resolve();
    }, CLOSE_TIMEOUT_MS);
    const closed = (): void => resolve(clearTimeout(timer));
    connection.close().then(closed, closed);
  });
}
