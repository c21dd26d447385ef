import { connect } from 'node:net';
import { quantile } from './figures';

export interface Call {
  method: 'GET' | 'POST';
  path: string;
  tenant: string;
  /** Text that a right answer holds. */
  expected: string;
}

export interface Load {
  requests: number;
  perSecond: number;
  p99Ms: number;
}

export interface LoadOptions {
  connections: number;
  /** It ends after this long, or when `next` returns nothing. */
  durationMs: number;
}

/**
 * One keep-alive connection that sends a request when the last is answered, and checks each answer.
 * On bare sockets, since on two cores an HTTP client would take as much CPU as the server.
 */
function client(
  port: number,
  next: () => Call | undefined,
  until: number,
  latencies: number[],
): Promise<void> {
  return new Promise((resolve, reject) => {
    const socket = connect(port, '127.0.0.1').setNoDelay().setEncoding('latin1').setTimeout(60_000);
    let [call, sentAt, received]: [Call | undefined, number, string] = [undefined, 0, ''];
    const send = (): void => {
      sentAt = performance.now();
      call = sentAt < until ? next() : undefined;
      if (!call) return void socket.end(resolve);
      socket.write(
        `${call.method} ${call.path} HTTP/1.1\r\nHost: bench\r\nX-Tenant-ID: ${call.tenant}\r\n\r\n`,
      );
    };
    socket.on('connect', send).on('error', reject);
    socket.on('timeout', () => socket.destroy(new Error('No answer in 60 s')));
    socket.on('close', () => reject(new Error('The app closed a connection')));
    socket.on('data', (chunk: string) => {
      received += chunk;
      const bodyAt = received.indexOf('\r\n\r\n') + 4;
      if (
        bodyAt === 3 ||
        received.length < bodyAt + Number(/content-length: (\d+)/i.exec(received)?.[1])
      )
        return;
      if (
        !received.startsWith('HTTP/1.1 20') ||
        !call ||
        !received.includes(call.expected, bodyAt)
      ) {
        return void socket.destroy(
          new Error(`A wrong answer to ${JSON.stringify(call)}: ${received}`),
        );
      }
      latencies.push(performance.now() - sentAt);
      received = '';
      send();
    });
  });
}

/** Rejects at the first failed request or wrong answer. */
export async function applyLoad(
  port: number,
  next: () => Call | undefined,
  { connections, durationMs }: LoadOptions,
): Promise<Load> {
  const latencies: number[] = [];
  const start = performance.now();
  await Promise.all(
    Array.from({ length: connections }, () => client(port, next, start + durationMs, latencies)),
  );
  return loadOf(latencies, start);
}

/** The figures of a load that began at `start`, and has just ended. */
export function loadOf(latencies: readonly number[], start: number): Load {
  const seconds = (performance.now() - start) / 1000;
  return {
    requests: latencies.length,
    perSecond: latencies.length / seconds,
    p99Ms: quantile(latencies, 0.99),
  };
}
