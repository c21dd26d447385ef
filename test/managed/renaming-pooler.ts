import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';

/** A loopback relay to PostgreSQL that, as a service's pooler does, takes `app.project` for `app`. */
export async function startRenamingPooler(target: { port: number }) {
  const relay = createServer((client) => {
    const server = connect(target.port, '127.0.0.1');
    for (const socket of [client, server])
      socket.setNoDelay().on('error', () => [client, server].map((each) => each.destroy()));
    client.once('data', (startup) => {
      const renamed = Buffer.from(startup.toString('latin1').replace('.project\0', '\0'), 'latin1');
      renamed.writeInt32BE(renamed.length);
      server.write(renamed);
      client.pipe(server).pipe(client);
    });
  }).unref();
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  const { port } = relay.address() as AddressInfo;
  return {
    via(url: string): string {
      const through = new URL(url);
      through.port = String(port);
      through.username += '.project';
      return through.href;
    },
    stop: () => void relay.close(),
  };
}
