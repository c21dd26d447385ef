import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

/** A loopback proxy in front of one of the tests' own servers, which breaks on cue. */
export class FaultyProxy {
  port = 0;
  /** Drops the connection, once, in place of passing on a message that matches. */
  cutAt: RegExp | undefined;
  /** Like `cutAt`, but the server gets the message and only its answer is lost. */
  cutAfter: RegExp | undefined;
  /** Takes connections and bytes, and answers nothing. */
  frozen = false;

  readonly #sockets = new Set<Socket>();
  readonly #server = createServer((client) => this.#relay(client));

  constructor(private readonly target: { port: number }) {}

  async start(): Promise<this> {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    this.port = (this.#server.address() as AddressInfo).port;
    return this;
  }

  via(url: string): string {
    return url.replace(`:${this.target.port}`, `:${this.port}`);
  }

  stop(): void {
    this.#server.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  #relay(client: Socket): void {
    const server = connect(this.target.port, '127.0.0.1');
    let dropAnswer = false;
    for (const socket of [client, server]) {
      this.#sockets.add(socket.setNoDelay());
      socket.on('error', () => undefined);
      socket.on('close', () => {
        this.#sockets.delete(socket);
        client.end();
        server.end();
      });
    }
    client.on('data', (bytes) => {
      const text = bytes.toString('latin1');
      if (this.cutAt?.test(text)) {
        this.cutAt = undefined;
        client.destroy();
        return;
      }
      if (this.cutAfter?.test(text)) [this.cutAfter, dropAnswer] = [undefined, true];
      if (!this.frozen) server.write(bytes);
    });
    server.on('data', (bytes) =>
      dropAnswer ? client.destroy() : this.frozen || client.write(bytes),
    );
  }
}
