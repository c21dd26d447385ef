import { once } from 'node:events';
import { createServer, type IncomingHttpHeaders } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';

export interface Received {
  method?: string;
  url?: string;
  headers: IncomingHttpHeaders;
  body: string;
}

export interface Peer {
  url: string;
  port: number;
  received: Received[];
  /** Reads each request, then drops the connection. */
  crashes: boolean;
  stop: () => Promise<void>;
}

/** Another service. It answers with its name, or as the query asks: `status`, `to`, `token`. */
export async function startPeer(name: string, port = 0, host = '127.0.0.1'): Promise<Peer> {
  const server = createServer((request, response) => {
    const { method, url, headers } = request;
    const answer = (body: string) => {
      peer.received.push({ method, url, headers, body });
      if (peer.crashes) return request.socket.destroy();
      const {
        status = '200',
        to,
        token,
      } = Object.fromEntries(new URLSearchParams(url?.split('?')[1]));
      if (to) response.setHeader('location', to);
      if (token) response.setHeader('x-consistency-token', token);
      // No pooled socket outlives a test's stop().
      response.writeHead(Number(status), { connection: 'close' }).end(name);
    };
    text(request).then(answer, () => undefined);
  });
  await once(server.listen(port, host), 'listening');
  const address = server.address() as AddressInfo;
  const peer: Peer = {
    url: `http://${host}:${address.port}`,
    port: address.port,
    received: [],
    crashes: false,
    stop: () => new Promise((resolve) => server.close(() => resolve()).closeAllConnections()),
  };
  return peer;
}

export function redirect(from: string, to: string, status = 302): string {
  return `${from}/?status=${status}&to=${encodeURIComponent(to)}`;
}

/** The names of the tenancy headers in the last request that a peer got. */
export function carried({ received }: Peer): string[] {
  const names = Object.keys(received.at(-1)!.headers);
  return names.filter((name) => /^x-(tenant|consistency)/.test(name)).sort();
}
