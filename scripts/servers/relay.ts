import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { LOOPBACK } from './free-port';

interface Link {
  client: Socket;
  server: Socket;
  silent: boolean;
}

const isOpen = (socket: Socket) => !socket.destroyed && !socket.readableEnded;

/** A loopback address in front of one of our own servers, which moves or breaks on cue. */
export class Relay {
  port = 0;
  /** Drops the connection, once, in place of passing on a message that matches. */
  cutAt: RegExp | undefined;
  /** Like `cutAt`, but the server gets the message and only its answer is lost. */
  cutAfter: RegExp | undefined;
  /** Holds back, once, an answer that matches, and passes it on in one write with the next. */
  holdAt: RegExp | undefined;
  /** How many bytes silence has swallowed. */
  droppedBytes = 0;
  /** How often a client has sent something. A statement is one such write. */
  requests = 0;

  #frozen = false;
  readonly #links = new Set<Link>();
  // Half open, or Node would answer a close on a silent connection.
  readonly #server = createServer({ allowHalfOpen: true }, (client) => this.#relay(client));

  /** @param target Where new connections go. It may be changed. */
  constructor(public target: { port: number }) {}

  /** Takes connections and bytes, and answers nothing, even if the server is gone. */
  get frozen(): boolean {
    return this.#frozen;
  }

  set frozen(frozen: boolean) {
    this.#frozen = frozen;
    for (const link of this.#links) this.#passClose(link);
  }

  /** How many connections the clients have open. */
  get connections(): number {
    return [...this.#links].filter(({ client }) => isOpen(client)).length;
  }

  async start(): Promise<this> {
    await once(this.#server.listen(0, LOOPBACK), 'listening');
    this.port = (this.#server.address() as AddressInfo).port;
    return this;
  }

  /** Turns a URL of the present target into one of the relay. */
  via(url: string): string {
    return url.replace(`:${this.target.port}`, `:${this.port}`);
  }

  /** Destroys the present connections. */
  cut(): void {
    for (const link of this.#links) {
      link.client.destroy();
      link.server.destroy();
    }
  }

  /** The present connections pass nothing ever again, not even a close. New ones work. */
  silence(): void {
    for (const link of this.#links) link.silent = true;
  }

  /** Destroys the silenced connections, as time-outs would: at both ends, or only at the server's. */
  cutSilent({ atServerOnly = false } = {}): void {
    for (const link of this.#links) {
      if (!link.silent) continue;
      link.server.destroy();
      if (!atServerOnly) link.client.destroy();
    }
  }

  stop(): void {
    this.#server.close();
    this.cut();
  }

  #passClose(link: Link): void {
    const { client, server } = link;
    if (client.destroyed && server.destroyed) this.#links.delete(link);
    const hasClosed = !isOpen(client) || (!isOpen(server) && !this.#frozen);
    if (link.silent || !hasClosed) return;
    client.end();
    server.end();
  }

  #relay(client: Socket): void {
    const server = connect({ port: this.target.port, host: LOOPBACK, allowHalfOpen: true });
    const link = { client, server, silent: false };
    this.#links.add(link);
    const close = () => this.#passClose(link);
    for (const socket of [client, server]) {
      socket.setNoDelay();
      socket.on('error', () => undefined);
      socket.on('end', close).on('close', close);
    }
    const pass = (bytes: Buffer, to: Socket) => {
      if (this.frozen || link.silent) this.droppedBytes += bytes.length;
      else to.write(bytes);
    };

    let dropAnswer = false;
    client.on('data', (bytes) => {
      this.requests++;
      const matches = (cue?: RegExp) => !link.silent && cue?.test(bytes.toString('latin1'));
      if (matches(this.cutAt)) {
        this.cutAt = undefined;
        client.destroy();
        return;
      }
      if (matches(this.cutAfter)) [this.cutAfter, dropAnswer] = [undefined, true];
      pass(bytes, server);
    });
    const held: Buffer[] = [];
    server.on('data', (bytes) => {
      held.push(bytes);
      if (dropAnswer) client.destroy();
      else if (this.holdAt?.test(bytes.toString('latin1'))) this.holdAt = undefined;
      else pass(Buffer.concat(held.splice(0)), client);
    });
  }
}
