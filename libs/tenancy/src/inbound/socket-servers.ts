// Finds every connection of a socket.io or ws server, also in namespaces that have no gateway.

import { applyScoping, around, onAssignment, type Scoping } from '../scoping/scoping';
import { roomScoping } from '../scoping/socket-rooms';

/** Called in place of a server's own listeners, which `announce` calls. */
export type OnConnection = (client: never, rest: unknown[], announce: () => unknown) => unknown;

export interface Namespace {
  readonly adapter: object;
}

export interface IoServer {
  readonly _nsps: Map<string, Namespace>;
  readonly sockets: { on(event: 'new_namespace', listener: (added: Namespace) => void): void };
}

function interceptConnections(server: object, method: string, onConnection: OnConnection): void {
  around(server, method, (proceed, event, client, ...rest: unknown[]) => {
    const announce = () => proceed(event, client, ...rest);
    if (event !== 'connect' && event !== 'connection') return announce();
    onConnection(client as never, rest, announce);
    return true;
  });
}

export function ioServerScoping(onConnection: OnConnection): Scoping<IoServer> {
  const wrapNamespace = (namespace: Namespace): void => {
    applyScoping(roomScoping, namespace.adapter);
    // `server.adapter()` gives each namespace a new one.
    onAssignment(namespace, 'adapter', (adapter) => applyScoping(roomScoping, adapter as object));
    interceptConnections(namespace, 'emitReserved', onConnection);
  };
  return {
    subject: 'The socket.io server',
    matches: (found): found is IoServer => 'of' in found && 'socketsJoin' in found,
    wrap(server) {
      server._nsps.forEach(wrapNamespace);
      server.sockets.on('new_namespace', wrapNamespace);
    },
  };
}

export function wsServerScoping(onConnection: OnConnection): Scoping {
  return {
    subject: 'The ws server',
    matches: (found): found is object => 'handleUpgrade' in found && 'emit' in found,
    wrap: (server) => interceptConnections(server, 'emit', onConnection),
  };
}
