// Sends what @socket.io/redis-emitter broadcasts under a tenant to that tenant's hidden rooms.

import type { Scoping } from './scoping';
import { ownRooms, type Selection } from './socket-rooms';

interface Emitter {
  redisClient: { publish(channel: string, message: unknown): unknown };
  readonly broadcastOptions: {
    readonly parser: { encode(value: unknown): unknown };
  };
  readonly opts: { parser: Emitter['broadcastOptions']['parser'] };
}

export const emitterScoping: Scoping<Emitter> = {
  subject: "socket.io's Emitter",
  matches: (found): found is Emitter =>
    Object.hasOwn(found, 'redisClient') && Object.hasOwn(found, 'broadcastOptions'),
  wrap(emitter) {
    const { redisClient, opts } = emitter;
    const given = opts.parser;
    const own = (selection: Selection) => ({ ...selection, rooms: [...ownRooms(selection.rooms)] });
    const encode = ([sender, packet, selection]: [unknown, unknown, Selection]) => ({
      encoded: given.encode([sender, packet, own(selection)]),
    });
    // The other requests, such as socketsJoin(), are JSON.
    const request = (text: string): string => {
      const parsed = JSON.parse(text) as { opts?: Selection };
      return JSON.stringify({ ...parsed, opts: parsed.opts && own(parsed.opts) });
    };
    for (const options of [opts, emitter.broadcastOptions])
      Object.assign(options, { parser: { encode } });
    emitter.redisClient = {
      publish: (channel, message) =>
        redisClient.publish(
          channel,
          typeof message === 'string'
            ? request(message)
            : (message as { encoded: unknown }).encoded,
        ),
    };
  },
};
