// Keeps a tenant's socket.io broadcasts to its own sockets. Beside each room, a socket is in a hidden
// room of its tenant, and a broadcast under a tenant goes to those. An adapter such as Redis's
// carries them to other instances like any room.

import { currentContext } from '../context/context';
import { andThen } from '../maybe-promise';
import { audienceOf, CHANNEL_MARK, channelPrefix, ownerOf } from './key-prefix';
import { around, type Scoping } from './scoping';
import { type SocketTenant, tenantOfSocket } from './socket-tenant';

type Room = string | number;

export interface Selection {
  readonly rooms: Iterable<Room>;
}

/** The adapter of one namespace. */
export interface RoomAdapter {
  readonly sids: Map<string, Set<Room>>;
  readonly nsp: { readonly sockets: Map<string, object> };
  addAll(id: string, rooms: Set<Room>): unknown;
  del(id: string, room: Room): unknown;
}

/** The adapter's methods that select sockets, and which argument does that. */
const SELECTING = {
  broadcast: 1,
  broadcastWithAck: 1,
  fetchSockets: 0,
  addSockets: 0,
  delSockets: 0,
  disconnectSockets: 0,
};

/** Rooms that the library adds itself. */
class HiddenRooms extends Set<Room> {}

const isHidden = (room: unknown): boolean => String(room).startsWith(CHANNEL_MARK);
const hidden = (prefix: string, room: Room): string => `${prefix}#${room}`;

/** The rooms that stand for `rooms` in the current work. No room means all sockets. */
export function ownRooms(rooms: Iterable<Room>): Set<Room> {
  const prefix = audienceOf(currentContext());
  if (prefix === undefined) return new Set(rooms);
  const own = [...rooms].map((room) => hidden(prefix, room));
  return new Set(own.length > 0 ? own : [prefix]);
}

/**
 * The tenants whose room a socket joins: the one that it is authorized for, and the current one. A
 * join under a tenant is the app's own decision, unless the socket names another.
 */
function joiningAs({ named, authorized }: Partial<SocketTenant> = {}): string[] {
  const current = currentContext()?.snapshot;
  const isOwn = current && (!named || currentContext()?.requestState.hasActedFor(current));
  const prefixes = [authorized, isOwn || current?.key === named?.key ? current : undefined];
  return prefixes.flatMap((tenant) => (tenant ? [channelPrefix(tenant)] : []));
}

/** Puts a socket into the hidden rooms of the tenant that it is now authorized for, and no other's. */
export function admitToRooms(adapter: RoomAdapter, id: string, prefix: string): void {
  const rooms = [...(adapter.sids.get(id) ?? [])];
  for (const room of rooms)
    if (isHidden(room) && !String(room).startsWith(prefix)) adapter.del(id, room);
  const own = rooms.filter((room) => !isHidden(room)).map((room) => hidden(prefix, room));
  adapter.addAll(id, new HiddenRooms([prefix, ...own]));
}

/** Lets a tenant address a socket that names it by its id, also before it is authorized. */
export function admitById(adapter: RoomAdapter, id: string, prefix: string): void {
  adapter.addAll(id, new HiddenRooms([hidden(prefix, id)]));
}

function wrapMembership(adapter: RoomAdapter): void {
  around(adapter, 'addAll', (proceed, id: string, rooms: Set<Room>) => {
    if (rooms instanceof HiddenRooms) return proceed(id, rooms);
    // An app may join whatever room a client names. Nothing is thrown at the listener that does.
    const plain = [...rooms].filter((room) => !isHidden(room));
    const prefixes = joiningAs(tenantOfSocket(adapter.nsp.sockets.get(id)));
    const own = prefixes.flatMap((prefix) => plain.map((room) => hidden(prefix, room)));
    return proceed(id, new Set([...plain, ...own]));
  });
  around(adapter, 'del', (proceed, id: string, room: Room) => {
    for (const each of [...(adapter.sids.get(id) ?? [])].filter(isHidden).map(String))
      if (each === hidden(each.split('#', 1).join(), room)) proceed(id, each);
    return proceed(id, room);
  });
  around(adapter, 'socketRooms', (proceed, id) => {
    const rooms = proceed(id) as Set<Room> | undefined;
    return rooms && new Set([...rooms].filter((room) => !isHidden(room)));
  });
  around(adapter, 'emit', (proceed, event, ...args: unknown[]) => {
    const isOfHidden = (event === 'join-room' || event === 'leave-room') && isHidden(args[0]);
    return !isOfHidden && proceed(event, ...args);
  });
  // A socket that recovers its connection gets what it missed in its hidden rooms too.
  around(adapter, 'persistSession', (proceed, session: { sid: string }) =>
    proceed({ ...session, rooms: [...(adapter.sids.get(session.sid) ?? [])] }),
  );
}

export const roomScoping: Scoping<RoomAdapter> = {
  subject: "socket.io's adapter",
  matches: (_): _ is RoomAdapter => true,
  wrap(adapter) {
    wrapMembership(adapter);
    for (const [name, index] of Object.entries(SELECTING)) {
      around(adapter, name, (proceed, ...args: unknown[]) => {
        const selection = args[index] as Selection;
        // A socket's tenant may still be being looked up.
        return andThen(ownerOf(currentContext()), () =>
          proceed(...args.with(index, { ...selection, rooms: ownRooms(selection.rooms) })),
        );
      });
    }
    around(adapter, 'sockets', (proceed, rooms: Set<Room>) => proceed(ownRooms(rooms)));
  },
};
